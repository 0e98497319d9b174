# ¼ tanh(x[j−1]/2) + ½ tanh(x[j]/2) + ¼ tanh(x[j+1]/2) around each j of `indices`.
defaults:
  - identity
  - _self_

neighbours: [-1, 0, 1]
operator:
  _target_: ensf_lr.observations.neighbourhood.WeightedSum
  weights: [0.25, 0.5, 0.25]
  scale: 0.5
  before:
    _target_: torch.nn.Tanh
