"""What every job needs. The fork server imports it once, for all of a sweep's workers."""

from ensf_lr.app.startup import importing

with importing():
    from ensf_lr.app.commands.run import execute
    from ensf_lr.store import result_writer

__all__ = ["execute", "result_writer"]
