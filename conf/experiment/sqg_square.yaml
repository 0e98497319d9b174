# @package _global_
# As sqg, but (T / 7 K)² is observed, which leaves the sign open.
defaults:
  - sqg
  - override /observation: intensity

observation:
  operator:
    gain: 0.02040816326530612  # 1 / 49
  std: 1.0
