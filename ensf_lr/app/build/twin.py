"""Moved."""

from ensf_lr.app.assembly.twin import check_no_twin  # noqa: F401
