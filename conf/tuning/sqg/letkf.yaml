# @package _global_
# Written by python -m experiments.sqg.tune
localization:
  half_width:
    level: 1000
    horizontal: 2250
inflation:
  relaxation: 1.0
