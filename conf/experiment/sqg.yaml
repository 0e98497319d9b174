# @package _global_
# SQG turbulence seen through arctan at a quarter of the grid points, as in the score-filter papers.
# The four sqg experiments follow the presets of github.com/Erik-Wikingsson/DAWIS.
defaults:
  - override /dynamics: sqg
  - override /observation: arctan
  - override /filter: serial_ensf_lr

observation:
  std: 0.01
ensemble:
  size: 20
  start:
    _target_: ensf_lr.GaussianStart
    mean: reference
    # Ten days after such a disturbance, the eddies of two seeds are uncorrelated.
    truth_std: 1.0
    truth_spinup: 360.0
    around_truth: true
    std: 3.06
twin:
  cycles: 100
  interval: 3.0
  observe_at_start: false
  share: 0.25
score:
  last: 50
