"""The forecast–analysis loop, and what goes into and out of it.

`loop` has the public entry points, and `stepping` one cycle from top to bottom. The others are what
those two call on: `validation` before a run, `screening` and `climate` before an analysis,
`smoothing` and `estimation` for a wider state, and `recording`, `result` and `checkpoints` after.
"""
