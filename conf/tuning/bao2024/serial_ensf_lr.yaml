# @package _global_
filter:
  shrinkage: 8
inflation:
  adaptive: true
  factor: 1.0
localization:
  half_width: 14
smoother:
  rounds: 3
