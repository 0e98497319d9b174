# What `python -m experiments.tuning` searches. A list is a choice, and a mapping a range of numbers.
# A study without `preset` belongs to the comparison. A search begins at the stored setting, and
# `--trials` shortens it.

# The filters, with the keys that only they have.
filters:
  ensf_lr: {}
  enkf: {overrides: filter.center_perturbations=true}
  etkf: {space: {filter.rotate: [false, true]}, localized: false}
  letkf: {space: {filter.rotate: [false, true]}}
  particle: {space: {filter.bandwidth: {low: 0.25, high: 2, log: true}}, localized: false}
  serial_bare:
    overrides: filter=serial_ensf_lr filter.guard=false filter.shrinkage=0
    space: {filter.rotate: [false, true]}
  serial_ensf_lr:
    space: {filter.rotate: [false, true], filter.shrinkage: {low: 0, high: 16, step: 2}}

studies:
  nl63: &small
    overrides: experiment=nl63 ensemble.size=1000
    filters: [ensf_lr, enkf, etkf, particle, serial_bare, serial_ensf_lr]
    seeds: 12
    trials: 18
    space: &global
      inflation.observation_error: {low: 1, high: 100, log: true}
      smoother.rounds: [1, 3]
      inflation.adaptive: [false, true]
      inflation.factor: {low: 1, high: 1.2, step: 0.01}
  nl96: &ring
    <<: *small
    overrides: experiment=nl96 ensemble.size=1000
    seeds: 8
    filters: [ensf_lr, enkf, etkf, letkf, particle, serial_bare, serial_ensf_lr]
    space: &local
      <<: *global
      localization.half_width: {low: 3, high: 100, log: true}
  nl96_small: {<<: *ring, overrides: experiment=nl96_small ensemble.size=40, seeds: 12}
  l96: {<<: *ring, overrides: experiment=l96 ensemble.size=40, seeds: 12}
  sakov2008:
    <<: *ring
    overrides: experiment=sakov2008 ensemble.size=20 twin.cycles=300 score.after=null score.last=200
    seeds: 6
  sakov2012:
    <<: *small
    overrides: experiment=sakov2012 ensemble.size=100 twin.cycles=300 score.after=null score.last=200
    seeds: 6

  bao2024: &published
    preset: true
    filters: [serial_ensf_lr, letkf]
    seeds: 6
    trials: 24
    space: &few_members
      <<: *local
      inflation.observation_error: {low: 1, high: 10, log: true}
  # The filters are local, so a shorter ring has the same best setting.
  iensf_arctan: &shorter {<<: *published, overrides: dynamics.dim=240, seeds: 4}
  iensf_linear: *shorter
  enff_ks:
    <<: *published
    overrides: twin.cycles=250 score.last=150
    seeds: 3
    trials: 15
    space: {<<: *few_members, smoother.rounds: [1], localization.half_width: {low: 10, high: 160, log: true}}

  sqg: &sqg
    preset: true
    filters: [letkf, ensf_lr, serial_ensf_lr]
    seeds: 3
    trials: 15
    patience: 20
    space:
      inflation.observation_error: {low: 1, high: 200, log: true}
      inflation.relaxation: {low: 0, high: 1, step: 0.05}
      localization.half_width.horizontal: {low: 400, high: 3000, log: true}
      # The levels are 10 km apart.
      localization.half_width.level: [5, 12, 20, 1000]
    more:
      ensf_lr: {filter.eps_beta: {low: 0.025, high: 0.9, log: true}, filter.center: [false, true]}
      serial_ensf_lr: {filter.widen: [all, correlated]}
  sqg_sparse: *sqg
  sqg_square: *sqg
  sqg_noisy: *sqg

  # Needs the record: --set data.observations=FILE, written by python -m experiments.laser --halve FILE.
  laser:
    preset: true
    overrides: score.last_fraction=0.45
    objective: forecast_rmse
    filters: [serial_ensf_lr, enkf, etkf, particle, ensf_lr]
    seeds: 2
    trials: 60
    space:
      observation.std: {low: 0.1, high: 50, log: true}
      dynamics.noise_std.0: {low: 0.005, high: 0.3, log: true}
      dynamics.noise_std.1: {low: 0.005, high: 0.3, log: true}
      dynamics.noise_std.2: {low: 0.05, high: 1, log: true}
      estimate.dynamics.sigma.drift: &drift {low: 0.001, high: 0.1, log: true}
      estimate.dynamics.r.drift: *drift
      estimate.dynamics.b.drift: *drift
      estimate.dynamics.k.drift: {low: 0.0001, high: 0.005, log: true}
    # EnSF gives what the operator reads a prior of fixed width, which would scramble its constants.
    more:
      serial_ensf_lr: &detector {estimate.operator.gain.drift: *drift, estimate.operator.offset.drift: *drift}
      enkf: *detector
      etkf: *detector
      particle: *detector
