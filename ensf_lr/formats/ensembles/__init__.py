"""Gridded ensembles on disk, and their analyses."""
