#!/bin/sh
# Cycle an outside program for ten days, in the current folder.
set -e
model="$(dirname "$0")/outside_model.py"

python "$model" start day0/analysis
for day in $(seq 10); do
    python "$model" day$((day - 1))/analysis/*.nc day$day/forecast
    ensf-lr analyse data.ensemble=day$day/forecast data.observations=stations.csv data.time=$day \
        observation.std=0.1 localization.half_width=150 inflation.factor=1.03 \
        'bounds.dye=[0,null]' hydra.run.dir=day$day
done
