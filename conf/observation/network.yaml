# A small network of x[j-1], x[j] and x[j+1], trained to imitate a cloudy radiance.
# Written by python -m experiments.operators --train
defaults: [identity, _self_]
neighbours: [-1, 0, 1]
operator:
  _target_: ensf_lr.observations.neighbourhood.Perceptron
  hidden:
  - [0.004, -0.1494, 0.1153, -1.3646]
  - [0.0006, 0.2824, -0.0194, -0.0884]
  - [0.3158, 0.0065, -0.0399, 0.2862]
  - [0.1651, -0.004, 0.0147, -0.3347]
  - [0.1103, -0.0033, 0.0842, 0.3754]
  - [-0.1737, 0.0041, 0.0338, 0.4989]
  - [0.0024, -0.1532, -0.0762, -0.591]
  - [0.0862, -0.0037, -0.096, 1.0893]
  output: [0.5907, 0.4249, 0.1611, 1.0134, -0.689, 0.6015, -0.7052, 0.7179, -0.1231]
