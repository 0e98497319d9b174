# @package _global_
# Chosen on the first half of the record, with seeds from 100 on.
dynamics:
  noise_std:
  - 0.031
  - 0.025
  - 0.38
observation:
  std: 1.8
estimate:
  dynamics:
    sigma:
      drift: 0.0034
    r:
      drift: 0.018
    b:
      drift: 0.0083
    k:
      drift: 0.00058
  operator:
    gain:
      drift: 0.0088
    offset:
      drift: 0.0036
filter:
  bandwidth: 0.3
