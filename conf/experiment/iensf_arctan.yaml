# @package _global_
# The nonlinear Lorenz-96 case of the iterative EnSF (github.com/zezhongzhang/IEnSF).
defaults:
  - override /dynamics: lorenz96
  - override /observation: arctan
  - override /filter: serial_ensf_lr

dynamics:
  dim: 1000
  clip: 50
observation:
  indices: '::2'
  std: 0.05
ensemble:
  size: 20
twin:
  cycles: 100
  interval: 0.2
score:
  last: 50
