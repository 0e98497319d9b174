# @package _global_
# Chosen on seeds from 100 on.
localization:
  half_width:
    horizontal: 1900
    level: 1000
inflation:
  relaxation: 0.7
filter:
  rotate: true
  widen: correlated
  shrinkage: 8.0
