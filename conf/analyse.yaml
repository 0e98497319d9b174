defaults:
  - observation: identity
  - filter: serial_ensf_lr
  - _self_
  - override hydra/help: analyse
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

data:
  ensemble: null
  observations: null
  member_dim: null
  variables: null
  grid: null
  mask: null
  vertical: null
  static: null
  variable: null
  types: null
  units: null
  max_quality: null
  time: null
  dayfirst: null
  decimal: null
  encoding: null

observation:
  std: null  # No default could suit a user's units.
  types: null
  average: null

ensemble:
  size: null

localization:
  half_width: null
  taper: gaspari_cohn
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

reject_beyond: null
max_memory: null
seed: 0
device: auto
dtype: auto
compile: auto
tag: null
figure: true
overwrite: false
rank_timeout_seconds: 600

hydra:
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
        exclude_keys: [overwrite, figure, max_memory, rank_timeout_seconds]
