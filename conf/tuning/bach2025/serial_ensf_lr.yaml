# @package _global_
# Chosen on seeds from 100 on, for 10 and 20 members alike.
filter:
  guard_penalty: 3.0
  rotate: true
localization:
  half_width: 7.5
inflation:
  factor: 1.06
smoother:
  rounds: 2
