"""Moved."""

from ensf_lr.app.assembly.instantiate import blaming, build, call  # noqa: F401
