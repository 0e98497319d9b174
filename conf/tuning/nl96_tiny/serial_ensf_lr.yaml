# @package _global_
# Chosen on seeds from 100 on, for the fewest that fail to find the truth.
filter:
  guard_penalty: 3.0
  shrinkage: 16.0
localization:
  half_width: 14
inflation:
  factor: 1.06
smoother:
  rounds: 4
