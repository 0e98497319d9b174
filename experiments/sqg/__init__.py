"""The filters on SQG turbulence: `python -m experiments.sqg`."""
