# @package _global_
# DART's Lorenz-96, from its own files: data.observations=obs_seq.out data.ensemble=filter_input.nc.
# docs/dart.md says what corresponds to what.
defaults:
  - override /dynamics: lorenz96
  - override /filter: serial_ensf_lr

dtype: float64
dynamics:
  dt: 0.05
data:
  time_unit: 20h  # DART's step of 0.05 is one hour.
  start_time: 0.0
ensemble:
  size: 20
score:
  last_fraction: 0.8333  # of 240 cycles, 41 to 240
