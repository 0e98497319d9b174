app_name: ensf-lr analyse
header: ''
footer: ''
template: |-
  ensf-lr analyse: correct an ensemble in NetCDF, Zarr or GRIB with located observations, once

  One file with a member dimension, and a table with lat, lon and value (half-width in km)
    ensf-lr analyse data.ensemble=prior.nc data.observations=stations.csv observation.std=0.3 localization.half_width=4000
  One file a member, and a DART observation sequence
    ensf-lr analyse 'data.ensemble=members/*.nc' data.observations=obs_seq.out '+data.types={SATELLITE_SST: sst}'
  Past states as the ensemble
    ensf-lr analyse data.ensemble=history.nc data.member_dim=time ...
  One state, corrected with the covariance of past ones, and a half-width from the observations
    ensf-lr analyse data.ensemble=today.nc data.static=history.nc localization.half_width=auto ...
  Coordinates in another file, and an ensemble that is larger than memory
    ensf-lr analyse data.ensemble=members data.grid=mesh.nc max_memory=2GiB ...
  A half-width for each direction, and a variable that cannot be negative
    ensf-lr analyse ... 'localization.half_width={horizontal: 500, depth: 50}' 'bounds.ice=[0,null]'

  It writes analysis.nc (or .zarr, or analysis/), observations.csv, metrics.json and maps.png, and
  for an observation sequence obs_seq.final, to hydra.run.dir=FOLDER. A row whose `use` column is
  false is scored and not assimilated.

  filter: serial_ensf_lr, letkf, etkf, enkf, enkf_two_step, ensf_lr, ensf, particle
  observation: identity, arctan, abs, power, intensity

  == Keys (key=value; docs/fields.md explains them) ==

  $CONFIG
