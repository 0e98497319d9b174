"""NetCDF files of series, members and located observations."""
