# @package _global_
# Not tuned: this is where python -m experiments.sqg.tune starts.
filter:
  eps_beta: 0.3
  center: true
inflation:
  relaxation: 0.65
localization:
  half_width:
    horizontal: 1000
    level: 12
