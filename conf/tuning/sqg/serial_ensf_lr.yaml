# @package _global_
# Written by python -m experiments.sqg.tune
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
