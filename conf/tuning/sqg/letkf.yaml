# @package _global_
# Written by python -m experiments.tuning
localization:
  half_width:
    horizontal: 1500
    level: 20
inflation:
  relaxation: 0.6
  observation_error: 60
filter:
  rotate: false
