"""Moved."""

from ensf_lr.store.run_folder import REMEDY  # noqa: F401
