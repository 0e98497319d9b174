# @package _global_
# Written by python -m experiments.tuning
filter:
  rotate: true
inflation:
  adaptive: true
  factor: 1.0
  observation_error: 1.0
localization:
  half_width: 40.0
smoother:
  rounds: 1
