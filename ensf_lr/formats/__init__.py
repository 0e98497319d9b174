"""From the user's files to tables, series and datasets. `registry` says how a format is added.

A located table knows no format. Beyond the columns that `read_located` lists, its `attrs` may have:

- `units`: the stated unit of each column or variable, and of `value` if that has one for all.
- `quality`: the `column` of the provider's quality value, and the `limit` above which a row is
  bad. A limit of None means that rows are screened only on request.
- `place`: "globe", "circle" (`x` from 0 to 1) or "box" (`x`, `y`, `z`), if the format says so.
- `one_window`: all times belong to one analysis.
- `network_only`: the rows are places and errors, whose values are still to be made.
- `std_is_instrumental`: `std` leaves out what the model cannot resolve, so it is only a floor.
"""

from ensf_lr.formats.readers import (
    dart_ensemble,
    is_located,
    open_dataset,
    plain_table,
    read_ensemble,
    read_located,
    read_observations,
    read_truth,
    report_name,
    report_names,
    variables_in,
    write_report,
)
from ensf_lr.formats.series import TimeSeries

__all__ = [
    "TimeSeries",
    "dart_ensemble",
    "is_located",
    "open_dataset",
    "plain_table",
    "read_ensemble",
    "read_located",
    "read_observations",
    "read_truth",
    "report_name",
    "report_names",
    "variables_in",
    "write_report",
]
