app_name: ensf-lr
header: ''
footer: ''
template: |-
  ensf-lr: ensemble data assimilation with the two-step Ensemble Score Filter

  One run
    ensf-lr experiment=nl96 filter=ensf_lr seed=0 ensemble.size=1000 observation.std=0.02
  A sweep, which ends with a table and figures (add hydra/launcher=parallel to use every GPU or core)
    ensf-lr -m experiment=nl63 filter=ensf,ensf_lr,enkf 'seed=range(20)'
  Your own operator, from my_ops.py in the current folder
    ensf-lr experiment=nl96 observation.operator._target_=my_ops.Cube
  Your own measurements
    ensf-lr experiment=nl96 filter=serial_ensf_lr data.observations=obs.csv
  One analysis of your own gridded ensemble (ensf-lr analyse --help)
    ensf-lr analyse data.ensemble=prior.nc data.observations=stations.csv observation.std=0.3
  Resume, or choose where to write
    ensf-lr ... hydra.run.dir=FOLDER          ensf-lr -m ... hydra.sweep.dir=FOLDER
  Rebuild the table and figures; --overviews draws each run's too
    ensf-lr summarize FOLDER

  A run writes metrics.json, result.nc and overview.png. For Hydra's own flags: --hydra-help.

  == Options (group=option; tuning is chosen for you) ==

  $APP_CONFIG_GROUPS
  == Keys (key=value; docs/configuration.md explains each) ==

  $CONFIG
