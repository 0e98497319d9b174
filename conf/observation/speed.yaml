# √(x[j]² + x[j+1]²) at each j of `indices`, like a wind speed. It needs a start near the truth.
defaults:
  - identity
  - _self_

neighbours: [0, 1]
operator:
  _target_: ensf_lr.observations.neighbourhood.Speed
