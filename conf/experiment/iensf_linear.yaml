# @package _global_
# The linear Lorenz-96 case of the iterative EnSF (github.com/zezhongzhang/IEnSF).
defaults:
  - override /dynamics: lorenz96
  - override /filter: serial_ensf_lr

dynamics:
  dim: 1000
  clip: 50
observation:
  indices: '::4'
  std: 0.1
ensemble:
  size: 20
twin:
  cycles: 150
  interval: 0.2
score:
  last: 50
