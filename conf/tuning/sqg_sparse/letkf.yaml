# @package _global_
# Chosen on seeds from 100 on.
localization:
  half_width:
    horizontal: 750
    level: 12
inflation:
  relaxation: 0.7
filter:
  rotate: false
