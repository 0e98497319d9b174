# @package _global_
# Chosen on the first half of the record, with seeds from 100 on.
dynamics:
  noise_std:
  - 0.03
  - 0.042
  - 0.33
observation:
  std: 0.46
estimate:
  dynamics:
    sigma:
      drift: 0.0087
    r:
      drift: 0.047
    b:
      drift: 0.012
    k:
      drift: 0.0007
  operator:
    gain:
      drift: 0.0084
    offset:
      drift: 0.007
