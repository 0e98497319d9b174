_target_: ensf_lr.EnSF
steps: 500
eps_alpha: 0.5
eps_beta: 0.025
score_clip: 1000.0
increments: binary
center: null
