# @package _global_
localization:
  half_width: 6.0
inflation:
  adaptive: true
