# @package _global_
localization:
  half_width: 8.0
inflation:
  factor: 1.02
