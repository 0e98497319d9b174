# @package _global_
# Chosen on seeds 100 to 103, with one round and a fixed inflation.
filter:
  bandwidth: 0.25
