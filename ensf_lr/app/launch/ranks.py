"""Moved."""

from ensf_lr.app.ranks import choose_device, is_writer, joined, shard_of  # noqa: F401
