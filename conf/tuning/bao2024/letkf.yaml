# @package _global_
# Written by python -m experiments.tuning
filter:
  rotate: true
inflation:
  adaptive: true
  factor: 1.02
  observation_error: 2.16
localization:
  half_width: 12.6
smoother:
  rounds: 3
