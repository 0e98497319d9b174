operator:
  _target_: ensf_lr.Identity
indices: null
std: 0.1
covariance: null
distribution: gaussian
df: null
period: null
reads: null
positions: null
