# @package _global_
# Chosen on seeds from 100 on.
localization:
  half_width:
    horizontal: 1500
    level: 12
inflation:
  relaxation: 0.7
  observation_error: 60
filter:
  rotate: false
