# @package _global_
# The Kuramoto–Sivashinsky case of the ensemble flow filter (arXiv:2508.13313).
defaults:
  - override /dynamics: kuramoto_sivashinsky
  - override /observation: arctan
  - override /filter: serial_ensf_lr

dynamics:
  dim: 512
  length: 402.1238596594935  # 128 π
  dt: 0.25
observation:
  std: 0.1
ensemble:
  size: 20
  start:
    _target_: ensf_lr.GaussianStart
    mean: reference
    truth_spinup: 500.0
    around_truth: true
    std: 1.0
twin:
  cycles: 1000
  interval: 1.0
  observe_at_start: false
score:
  last: 50
