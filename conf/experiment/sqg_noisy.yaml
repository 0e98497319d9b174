# @package _global_
# As sqg, but the temperature itself is observed, with 5 K of noise.
defaults:
  - sqg
  - override /observation: identity

observation:
  std: 5.0
