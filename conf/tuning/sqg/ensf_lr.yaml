# @package _global_
# Written by python -m experiments.sqg.tune
filter:
  eps_beta: 0.9
  center: true
inflation:
  relaxation: 0.5
localization:
  half_width:
    horizontal: 1000
    level: 12
