# @package _global_
# As sqg, but the temperature itself is observed, at 5% of the grid points.
defaults:
  - sqg
  - override /observation: identity

observation:
  std: 1.0
twin:
  share: 0.05
