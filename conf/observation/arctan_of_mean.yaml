# arctan(¼ x[j−1] + ½ x[j] + ¼ x[j+1]) around each j of `indices`.
defaults:
  - identity
  - _self_

neighbours: [-1, 0, 1]
operator:
  _target_: ensf_lr.observations.neighbourhood.WeightedSum
  weights: [0.25, 0.5, 0.25]
  after:
    _target_: ensf_lr.Arctan
