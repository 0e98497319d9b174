# @package _global_
filter:
  rotate: true
inflation:
  adaptive: true
  factor: 1.0
localization:
  half_width: 5
smoother:
  rounds: 3
