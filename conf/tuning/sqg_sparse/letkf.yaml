# @package _global_
# Written by python -m experiments.sqg.tune
localization:
  half_width:
    horizontal: 750
    level: 12
inflation:
  relaxation: 0.7
filter:
  rotate: false
