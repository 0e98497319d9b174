# @package _global_
# Chosen on seeds from 100 on.
localization:
  half_width:
    horizontal: 1600
    level: 20
inflation:
  relaxation: 0.6
filter:
  rotate: false
  widen: all
  shrinkage: 0.0
