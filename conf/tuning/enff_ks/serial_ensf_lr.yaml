# @package _global_
# Written by python -m experiments.tuning
filter:
  shrinkage: 8.0
  rotate: true
inflation:
  adaptive: true
  factor: 1.0
  observation_error: 1.0
localization:
  half_width: 50.4
smoother:
  rounds: 1
