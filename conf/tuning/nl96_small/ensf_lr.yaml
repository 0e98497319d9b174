# @package _global_
# Chosen on seeds 100 to 103, with one round and a fixed inflation.
localization:
  half_width: 6
inflation:
  factor: 1.02
