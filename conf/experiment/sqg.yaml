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
    # The eddies of two seeds part within ten days, but their energies only within sixty.
    truth_std: 1.0
    truth_spinup: 1440.0
    around_truth: true
    std: 3.06
twin:
  cycles: 100
  interval: 3.0
  observe_at_start: false
  share: 0.25
score:
  last: 50
