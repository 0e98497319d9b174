# @package _global_
# Chosen on seeds from 100 on. The forecast is long, so it pays to repeat it.
ensemble:
  size: 40
filter:
  rotate: true
localization:
  half_width: 18
inflation:
  factor: 1.05
smoother:
  rounds: 6
