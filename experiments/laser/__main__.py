"""Report the one-step forecast error over the second half of the laser record."""

from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import ensf_lr as da
from ensf_lr.plotting.style import filter_name
from experiments.sweeps import output_folder, parser_for, publish, quoted, sweep
from experiments.tuning.study import STUDIES

_LAGS = 25


def baselines(intensity: np.ndarray) -> dict[str, float]:
    half = len(intensity) // 2
    windows = sliding_window_view(intensity, _LAGS + 1)
    past, present = np.pad(windows[:, :-1], ((0, 0), (0, 1)), constant_values=1), windows[:, -1]
    fitted, scored = slice(half - _LAGS), slice(half - _LAGS, None)
    weights = np.linalg.lstsq(past[fitted], present[fitted], rcond=None)[0]
    forecasts = {f"autoregression, {_LAGS} lags": past @ weights, "persistence": windows[:, -2]}
    return {name: np.mean((f - present)[scored] ** 2) ** 0.5 for name, f in forecasts.items()}


def main() -> None:
    parser = parser_for("laser", __doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--halve", type=Path, help="only write the record to tune on, as .npy")
    options = parser.parse_args()
    record = da.read_observations(options.file)
    if options.halve:
        # Twice over, so that a setting must stay stable for as long as the whole record lasts.
        half = np.vstack([record.values[: len(record.times) // 2]] * 2)
        np.save(options.halve, np.column_stack([record.times[: len(half)], half]))
        return
    folder, rows = output_folder(options, "laser"), []
    simple = baselines(record.values[:, 0])
    for option in STUDIES["laser"].filters:
        choice = f"filter={option}", f"data.observations='{options.file}'", "compile=true"
        (setting,) = sweep(
            folder / option, range(2 if options.quick else 10), "experiment=laser", *choice
        )
        rows.append([filter_name(option), quoted(setting, "forecast_rmse")])
    rows += [[name, f"{error:.1f}"] for name, error in simple.items()]
    publish(folder / "table.md", ("forecast", "RMSE"), rows)


if __name__ == "__main__":
    main()
