"""Moved."""

from ensf_lr.app.assembly.modules import build_filter, build_module, build_observation  # noqa: F401
