# √(x[j]² + x[j+1]²) at each j of `indices`, like a wind speed.
# From a wide start the filters mostly lose the truth; docs/method.md says why.
defaults:
  - identity
  - _self_

neighbours: [0, 1]
operator:
  _target_: ensf_lr.observations.neighbourhood.Speed
