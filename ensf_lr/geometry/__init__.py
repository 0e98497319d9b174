"""Where things lie: coordinates and distances, neighbours, grids and interpolation."""
