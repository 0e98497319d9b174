# @package _global_
# Written by python -m experiments.tuning
filter:
  shrinkage: 8.0
  rotate: false
inflation:
  adaptive: false
  factor: 1.02
  observation_error: 1.0
localization:
  half_width: 25.1
smoother:
  rounds: 3
