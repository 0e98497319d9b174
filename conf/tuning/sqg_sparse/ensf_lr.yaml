# @package _global_
# Written by python -m experiments.sqg.tune
filter:
  eps_beta: 0.9
  center: true
inflation:
  relaxation: 0.35
localization:
  half_width:
    horizontal: 1250
    level: 12
