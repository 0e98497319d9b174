# @package _global_
# Chosen on seeds from 100 on.
localization:
  half_width:
    horizontal: 1250
    level: 12
inflation:
  relaxation: 0.5
filter:
  rotate: false
  widen: correlated
  shrinkage: 4.0
