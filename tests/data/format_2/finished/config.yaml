seed: 0
device: cpu
dtype: float64
compile: false
tag: null
ensemble:
  size: 3
  start:
    _target_: ensf_lr.GaussianStart
    mean: e1
    std: 0.03162277660168379
twin:
  cycles: 8
  interval: 0.05
  observe_at_start: false
  share: 0.5
  redraw: true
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
localization:
  half_width: 2
  taper: gaspari_cohn
  positions: null
  period: null
inflation:
  factor: 1.02
  relaxation: 0.0
  adaptive: null
bounds: {}
smoother:
  lag: 2
  rounds: 2
estimate:
  dynamics: {}
  operator: {}
score:
  last: null
  after: null
  last_fraction: null
reject_beyond: null
keep_members: false
figure: false
overwrite: false
checkpoint_seconds: 300
rank_timeout_seconds: 600
dynamics:
  _target_: ensf_lr.Lorenz96
  dim: 4
  forcing: 8.0
  dt: 0.05
  method: classical_rk4
  rtol: 1.0e-06
  atol: 1.0e-08
  noise_std: null
  clip: null
observation:
  operator:
    _target_: ensf_lr.Identity
  indices: null
  std: 1.0
  covariance: null
  distribution: gaussian
  df: null
  period: null
  reads: null
  positions: null
filter:
  _target_: ensf_lr.LETKF
  rotate: false
names:
  experiment: null
  filter: null
digests: {}
