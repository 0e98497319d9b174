# A trained network, as in dynamics.step._target_=mine.load +dynamics.step.path=weights.pt
_target_: ensf_lr.from_torch
step:
  _target_: null  # a class or a function that returns the network
dt: 1.0
shape: null
grid: null  # a NetCDF file, which gives the shape, the mask and the coordinates
history: null
batch: null
autocast: null  # bfloat16 or float16
noise_std: null
clip: null
