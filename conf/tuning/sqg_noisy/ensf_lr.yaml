# @package _global_
# Chosen on seeds from 100 on.
filter:
  eps_beta: 0.3
  center: true
inflation:
  relaxation: 1.0
localization:
  half_width:
    horizontal: 1000
    level: 12
