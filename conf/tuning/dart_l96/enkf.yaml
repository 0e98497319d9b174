# @package _global_
localization:
  half_width: 5.0
inflation:
  factor: 1.04
  adaptive: true
