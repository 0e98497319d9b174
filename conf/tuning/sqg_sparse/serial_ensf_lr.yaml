# @package _global_
# Written by python -m experiments.sqg.tune
inflation:
  relaxation: 0.5
localization:
  half_width:
    horizontal: 1600
    level: 12
filter:
  shrinkage: 4.0
  widen: correlated
