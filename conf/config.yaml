defaults:
  - _self_
  - dynamics: lorenz96
  - observation: identity
  - filter: ensf_lr
  - experiment: l63
  - optional tuning: ${experiment}/${filter}
  - override hydra/help: ensf_lr
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
device: auto
dtype: float32
compile: auto
tag: null

ensemble:
  size: 1000
  start: null

twin:
  cycles: null
  interval: 1.0
  observe_at_start: true
  share: null
  redraw: null
  dynamics: {}

data:
  observations: null
  truth: null
  ensemble: null
  start_time: null
  time_unit: null
  time_origin: null
  dayfirst: null
  decimal: null
  encoding: null
  variable: null
  variables: null
  member_dim: null
  types: null
  max_quality: null
  mask: null
  grid: null
  units: null
  vertical: null
  static: null
  time: null

observation:
  types: null
  average: null

localization:
  half_width: null
  taper: gaspari_cohn
  positions: null
  period: null

inflation:
  factor: 1.0
  relaxation: 0.0
  adaptive: null
  perturbations: null
  additive: null
  observation_error: null

hybrid:
  weight: null

bounds: {}

smoother:
  lag: null
  rounds: null

estimate:
  dynamics: {}
  operator: {}

score:
  last: null
  after: null
  last_fraction: null

objective: null
reject_beyond: null
keep_members: false
figure: true
overwrite: false
checkpoint_seconds: 300
rank_timeout_seconds: 600

hydra:
  # The run writes its own config.yaml, once it knows that the folder is not another run's.
  output_subdir: null
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
    subdir: ${ensf_lr.job_folder:${hydra.job.override_dirname}}
  job:
    name: ensf-lr
    config:
      override_dirname:
        exclude_keys: [overwrite, figure, objective, checkpoint_seconds, rank_timeout_seconds]
  callbacks:
    sweep_folder:
      _target_: ensf_lr.app.main.NoteSweepFolder
