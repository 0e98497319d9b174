"""Readers of the user's observations, truth and ensemble: tables, arrays, NetCDF and obs_seq."""

from ensf_lr.formats.readers import read_ensemble, read_located, read_observations, read_truth
from ensf_lr.formats.series import TimeSeries

__all__ = ["TimeSeries", "read_ensemble", "read_located", "read_observations", "read_truth"]
