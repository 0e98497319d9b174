# Written by python -m experiments.tuning
nl63:
  ensf_lr: {smoother.rounds: 3, inflation.adaptive: false, inflation.factor: 1.0}
  enkf: {smoother.rounds: 3, inflation.adaptive: false, inflation.factor: 1.0}
  etkf: {smoother.rounds: 3, inflation.adaptive: true, inflation.factor: 1.0, filter.rotate: false}
  particle: {smoother.rounds: 3, inflation.adaptive: false, inflation.factor: 1.0, filter.bandwidth: 2}
  serial_bare: {smoother.rounds: 3, inflation.adaptive: false, inflation.factor: 1.0, filter.rotate: true}
  serial_ensf_lr: {smoother.rounds: 3, inflation.adaptive: true, inflation.factor: 1.0, filter.rotate: false, filter.shrinkage: 0}
nl96:
  ensf_lr: {smoother.rounds: 3, inflation.adaptive: true, localization.half_width: 14, inflation.factor: 1.02}
  enkf: {smoother.rounds: 1, inflation.adaptive: false, localization.half_width: 14, inflation.factor: 1.0}
  etkf: {smoother.rounds: 1, inflation.adaptive: true, inflation.factor: 1.0, filter.rotate: false}
  letkf: {smoother.rounds: 1, inflation.adaptive: false, localization.half_width: 5, inflation.factor: 1.0, filter.rotate: false}
  particle: {smoother.rounds: 3, inflation.adaptive: false, inflation.factor: 1.0, filter.bandwidth: 1}
  serial_bare: {smoother.rounds: 1, inflation.adaptive: false, localization.half_width: 100, inflation.factor: 1.0, filter.rotate: false}
  serial_ensf_lr: {smoother.rounds: 3, inflation.adaptive: false, localization.half_width: 100, inflation.factor: 1.0, filter.rotate: true, filter.shrinkage: 0}
nl96_small:
  ensf_lr: {smoother.rounds: 1, inflation.adaptive: true, localization.half_width: 8, inflation.factor: 1.0}
  enkf: {smoother.rounds: 1, inflation.adaptive: false, localization.half_width: 3, inflation.factor: 1.06}
  etkf: {smoother.rounds: 3, inflation.adaptive: false, inflation.factor: 1.02, filter.rotate: false}
  letkf: {smoother.rounds: 1, inflation.adaptive: false, localization.half_width: 3, inflation.factor: 1.15, filter.rotate: false}
  particle: {smoother.rounds: 3, inflation.adaptive: true, inflation.factor: 1.0, filter.bandwidth: 0.25}
  serial_bare: {smoother.rounds: 1, inflation.adaptive: true, localization.half_width: 6, inflation.factor: 1.06, filter.rotate: false}
  serial_ensf_lr: {smoother.rounds: 3, inflation.adaptive: false, localization.half_width: 100, inflation.factor: 1.02, filter.shrinkage: 8, filter.rotate: false}
l96:
  ensf_lr: {smoother.rounds: 3, inflation.adaptive: false, localization.half_width: 6, inflation.factor: 1.0}
  enkf: {smoother.rounds: 1, inflation.adaptive: false, localization.half_width: 6, inflation.factor: 1.06}
  etkf: {smoother.rounds: 3, inflation.adaptive: true, inflation.factor: 1.02, filter.rotate: true}
  letkf: {smoother.rounds: 3, inflation.adaptive: false, localization.half_width: 4, inflation.factor: 1.15, filter.rotate: true}
  particle: {smoother.rounds: 3, inflation.adaptive: false, inflation.factor: 1.0, filter.bandwidth: 1}
  serial_bare: {smoother.rounds: 1, inflation.adaptive: false, localization.half_width: 8, inflation.factor: 1.15, filter.rotate: false}
  serial_ensf_lr: {smoother.rounds: 3, inflation.adaptive: false, localization.half_width: 14, inflation.factor: 1.06, filter.rotate: true, filter.shrinkage: 0}
sakov2008:
  ensf_lr: {smoother.rounds: 1, inflation.adaptive: false, localization.half_width: 4, inflation.factor: 1.0}
  enkf: {smoother.rounds: 3, inflation.adaptive: false, localization.half_width: 8, inflation.factor: 1.02}
  etkf: {smoother.rounds: 3, inflation.adaptive: false, inflation.factor: 1.02, filter.rotate: true}
  letkf: {smoother.rounds: 1, inflation.adaptive: false, localization.half_width: 14, inflation.factor: 1.02, filter.rotate: true}
  particle: {smoother.rounds: 3, inflation.adaptive: true, inflation.factor: 1.0, filter.bandwidth: 1}
  serial_bare: {smoother.rounds: 1, inflation.adaptive: false, localization.half_width: 14, inflation.factor: 1.02, filter.rotate: true}
  serial_ensf_lr: {smoother.rounds: 1, inflation.adaptive: false, localization.half_width: 14, inflation.factor: 1.02, filter.rotate: true, filter.shrinkage: 0}
sakov2012:
  ensf_lr: {smoother.rounds: 1, inflation.adaptive: false, inflation.factor: 1.02}
  enkf: {smoother.rounds: 3, inflation.adaptive: false, inflation.factor: 1.0}
  etkf: {smoother.rounds: 3, inflation.adaptive: false, inflation.factor: 1.0, filter.rotate: true}
  particle: {smoother.rounds: 1, inflation.adaptive: false, inflation.factor: 1.0, filter.bandwidth: 1}
  serial_bare: {smoother.rounds: 3, inflation.adaptive: false, inflation.factor: 1.0, filter.rotate: true}
  serial_ensf_lr: {smoother.rounds: 3, inflation.adaptive: false, inflation.factor: 1.0, filter.rotate: true, filter.shrinkage: 0}
