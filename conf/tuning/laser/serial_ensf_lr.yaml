# @package _global_
# Chosen on the first half of the record, with seeds from 100 on.
dynamics:
  noise_std:
  - 0.023
  - 0.031
  - 0.25
observation:
  std: 0.41
estimate:
  dynamics:
    sigma:
      drift: 0.009
    r:
      drift: 0.034
    b:
      drift: 0.0044
    k:
      drift: 0.00044
  operator:
    gain:
      drift: 0.0053
    offset:
      drift: 0.018
filter:
  prior: kernel
  rotate: true
  guard: false
