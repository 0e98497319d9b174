# @package _global_
# The Lorenz-96 case of Bach et al. (2025), arXiv:2504.17836. In our units, their trained filter
# has an RMSE of 1.34 with 20 members and 1.47 with 10, and their LETKF 1.58 and 2.02.
defaults:
  - override /dynamics: lorenz96
  - override /filter: serial_ensf_lr

dynamics:
  dt: 0.03
observation:
  indices: '::4'
  std: 1.0
ensemble:
  size: 20
  start:
    _target_: ensf_lr.GaussianStart
    mean: 5.0
    std: 1.0
    truth_spinup: 30.0
    around_truth: true
twin:
  cycles: 1500
  interval: 0.15
  observe_at_start: false
