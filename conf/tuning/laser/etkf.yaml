# @package _global_
# Chosen on the first half of the record, with seeds from 100 on.
dynamics:
  noise_std:
  - 0.032
  - 0.025
  - 0.33
observation:
  std: 0.8
estimate:
  dynamics:
    sigma:
      drift: 0.0095
    r:
      drift: 0.014
    b:
      drift: 0.011
    k:
      drift: 0.00082
  operator:
    gain:
      drift: 0.0044
    offset:
      drift: 0.0064
filter:
  rotate: true
ensemble:
  size: 100
