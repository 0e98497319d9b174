"""The forecast–analysis loop, and what goes into and out of it."""
