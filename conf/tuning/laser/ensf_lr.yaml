# @package _global_
# Chosen on the first half of the record, with seeds from 100 on.
dynamics:
  noise_std:
  - 0.18
  - 0.073
  - 0.37
observation:
  std: 26.0
estimate:
  dynamics:
    sigma:
      drift: 0.005
    r:
      drift: 0.0044
    b:
      drift: 0.0047
    k:
      drift: 0.00062
  operator:
    gain: null
    offset: null
