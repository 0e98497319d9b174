# @package _global_
# Written by python -m experiments.sqg.tune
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
