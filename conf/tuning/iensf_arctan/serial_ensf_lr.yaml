# @package _global_
# Written by python -m experiments.tuning
filter:
  shrinkage: 4.0
  rotate: true
inflation:
  adaptive: false
  factor: 1.06
  observation_error: 1.02
localization:
  half_width: 20.4
smoother:
  rounds: 3
