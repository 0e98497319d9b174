"""Moved."""

from ensf_lr.app.resources import check_not_sharded  # noqa: F401
