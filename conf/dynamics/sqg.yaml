_target_: ensf_lr.SQG
size: 64
shear: 30.0  # m/s
stratification: 1.0e-4  # N², in 1/s²
relaxation_time: 240.0  # hours, as all times
diffusion_time: 24.0
dt: null  # 20 minutes at size 64
noise_std: null
clip: null
