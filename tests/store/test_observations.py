import numpy as np
import pandas as pd

from ensf_lr.placement.feedback import Feedback
from ensf_lr.store import observations


def test_the_table_is_what_pandas_writes_but_for_formulas(tmp_path, monkeypatch):
    monkeypatch.setattr(observations, "_ROWS_AT_ONCE", 2)
    columns = {
        "value": [0.1, np.nan, 1e-20, -np.inf],
        "single": np.float32([0.1, 2, np.nan, 0.1]),
        "count": pd.array([1, None, -3, 4], "Int64"),
        "use": [True, False, True, True],
        "time": pd.Timestamp("2024-01-01") + pd.to_timedelta([0, 24, 30, None], "h"),
        "a, b": ["=A1", 'say "a,\nb"', None, "é"],
    }
    moments = np.random.default_rng(0).normal(size=(4, 4))
    feedback = Feedback(pd.DataFrame(columns), np.arange(4), moments, np.zeros(4), None)
    observations.write_feedback(tmp_path, feedback)
    right = feedback.table().to_csv(index=False, lineterminator="\n").replace("=A1", "'=A1")
    assert (tmp_path / "observations.csv").read_bytes() == right.encode()
