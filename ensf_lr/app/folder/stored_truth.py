"""Moved."""

from ensf_lr.store.stored_truth import StoredTwin  # noqa: F401
