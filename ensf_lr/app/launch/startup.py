"""Moved."""

from ensf_lr.app.startup import importing  # noqa: F401
