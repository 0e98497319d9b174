# Written by python -m experiments.tuning
nl63:
  ensf_lr: {inflation.observation_error: 1.0, smoother.rounds: 3, inflation.adaptive: true, inflation.factor: 1.0}
  enkf: {inflation.observation_error: 2.15, smoother.rounds: 3, inflation.adaptive: false, inflation.factor: 1.0}
  etkf: {inflation.observation_error: 1.0, smoother.rounds: 3, inflation.adaptive: true, inflation.factor: 1.0, filter.rotate: false}
  particle: {inflation.observation_error: 1.0, smoother.rounds: 3, inflation.adaptive: false, inflation.factor: 1.0, filter.bandwidth: 2.0}
  serial_bare: {smoother.rounds: 3, inflation.adaptive: false, inflation.factor: 1.0, filter.rotate: true}
  serial_ensf_lr: {smoother.rounds: 3, inflation.adaptive: true, inflation.factor: 1.0, filter.rotate: false, filter.shrinkage: 0}
nl96:
  ensf_lr: {inflation.observation_error: 1.0, smoother.rounds: 3, inflation.adaptive: true, inflation.factor: 1.02, localization.half_width: 14.0}
  enkf: {inflation.observation_error: 1.0, smoother.rounds: 1, inflation.adaptive: false, inflation.factor: 1.0, localization.half_width: 14.0}
  etkf: {inflation.observation_error: 1.0, smoother.rounds: 1, inflation.adaptive: true, inflation.factor: 1.0, filter.rotate: false}
  letkf: {inflation.observation_error: 1.0, smoother.rounds: 1, inflation.adaptive: false, inflation.factor: 1.0, localization.half_width: 5.0, filter.rotate: false}
  particle: {inflation.observation_error: 5.52, smoother.rounds: 3, inflation.adaptive: false, inflation.factor: 1.12, filter.bandwidth: 0.502}
  serial_bare: {smoother.rounds: 1, inflation.adaptive: false, localization.half_width: 100, inflation.factor: 1.0, filter.rotate: false}
  serial_ensf_lr: {smoother.rounds: 3, inflation.adaptive: false, localization.half_width: 100, inflation.factor: 1.0, filter.rotate: true, filter.shrinkage: 0}
nl96_small:
  ensf_lr: {inflation.observation_error: 1.0, smoother.rounds: 1, inflation.adaptive: true, inflation.factor: 1.0, localization.half_width: 8.0}
  enkf: {inflation.observation_error: 5.64, smoother.rounds: 3, inflation.adaptive: true, inflation.factor: 1.09, localization.half_width: 4.0}
  etkf: {inflation.observation_error: 46.3, smoother.rounds: 3, inflation.adaptive: false, inflation.factor: 1.04, filter.rotate: false}
  letkf: {inflation.observation_error: 3.14, smoother.rounds: 1, inflation.adaptive: true, inflation.factor: 1.04, localization.half_width: 3.0, filter.rotate: false}
  particle: {inflation.observation_error: 1.81, smoother.rounds: 3, inflation.adaptive: true, inflation.factor: 1.12, filter.bandwidth: 0.41}
  serial_bare: {inflation.observation_error: 1.0, smoother.rounds: 1, inflation.adaptive: true, inflation.factor: 1.08, localization.half_width: 6.0, filter.rotate: false}
  serial_ensf_lr: {inflation.observation_error: 2.15, smoother.rounds: 3, inflation.adaptive: false, inflation.factor: 1.02, localization.half_width: 100.0, filter.rotate: false, filter.shrinkage: 8.0}
l96:
  ensf_lr: {inflation.observation_error: 1.0, smoother.rounds: 3, inflation.adaptive: false, inflation.factor: 1.0, localization.half_width: 6.0}
  enkf: {inflation.observation_error: 1.0, smoother.rounds: 1, inflation.adaptive: false, inflation.factor: 1.06, localization.half_width: 6.0}
  etkf: {inflation.observation_error: 1.0, smoother.rounds: 3, inflation.adaptive: true, inflation.factor: 1.02, filter.rotate: true}
  letkf: {inflation.observation_error: 1.0, smoother.rounds: 3, inflation.adaptive: false, inflation.factor: 1.17, localization.half_width: 4.0, filter.rotate: true}
  particle: {inflation.observation_error: 78.4, smoother.rounds: 1, inflation.adaptive: false, inflation.factor: 1.08, filter.bandwidth: 0.476}
  serial_bare: {inflation.observation_error: 1.0, smoother.rounds: 1, inflation.adaptive: false, inflation.factor: 1.11, localization.half_width: 8.0, filter.rotate: false}
  serial_ensf_lr: {inflation.observation_error: 1.24, smoother.rounds: 3, inflation.adaptive: false, inflation.factor: 1.0, localization.half_width: 45.3, filter.rotate: true, filter.shrinkage: 10.0}
sakov2008:
  ensf_lr: {inflation.observation_error: 1.0, smoother.rounds: 1, inflation.adaptive: false, inflation.factor: 1.0, localization.half_width: 4.0}
  enkf: {inflation.observation_error: 1.0, smoother.rounds: 3, inflation.adaptive: false, inflation.factor: 1.02, localization.half_width: 8.0}
  etkf: {inflation.observation_error: 1.0, smoother.rounds: 3, inflation.adaptive: false, inflation.factor: 1.02, filter.rotate: true}
  letkf: {inflation.observation_error: 1.0, smoother.rounds: 1, inflation.adaptive: false, inflation.factor: 1.02, localization.half_width: 14.0, filter.rotate: true}
  particle: {inflation.observation_error: 2.15, smoother.rounds: 3, inflation.adaptive: true, inflation.factor: 1.0, filter.bandwidth: 1.0}
  serial_bare: {smoother.rounds: 1, inflation.adaptive: false, localization.half_width: 14, inflation.factor: 1.02, filter.rotate: true}
  serial_ensf_lr: {smoother.rounds: 1, inflation.adaptive: false, localization.half_width: 14, inflation.factor: 1.02, filter.rotate: true, filter.shrinkage: 0}
sakov2012:
  ensf_lr: {inflation.observation_error: 1.0, smoother.rounds: 1, inflation.adaptive: false, inflation.factor: 1.02}
  enkf: {inflation.observation_error: 1.0, smoother.rounds: 3, inflation.adaptive: false, inflation.factor: 1.0}
  etkf: {inflation.observation_error: 1.0, smoother.rounds: 3, inflation.adaptive: false, inflation.factor: 1.0, filter.rotate: true}
  particle: {inflation.observation_error: 1.0, smoother.rounds: 1, inflation.adaptive: false, inflation.factor: 1.0, filter.bandwidth: 1.0}
  serial_bare: {smoother.rounds: 3, inflation.adaptive: false, inflation.factor: 1.0, filter.rotate: true}
  serial_ensf_lr: {smoother.rounds: 3, inflation.adaptive: false, inflation.factor: 1.0, filter.rotate: true, filter.shrinkage: 0}
