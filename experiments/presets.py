"""Reproduce the figures of DAPPER and of the original EnSF with the packaged presets."""

import numpy as np

from experiments.sweeps import output_folder, parser_for, publish, quoted, sweep

# experiment, filter, further overrides, seeds, published RMSE
ROWS = (
    ("sakov2008", "enkf", (), 20, 0.22),
    ("sakov2008", "etkf", (), 20, 0.18),
    ("sakov2008", "letkf", (), 20, 0.22),
    ("sakov2012", "enkf", (), 20, 0.56),
    ("sakov2012", "etkf", (), 20, 0.60),
    ("spantini2019", "letkf", (), 10, 0.89),
    ("bocquet2019", "letkf", (), 4, 0.14),
    ("bao2024", "ensf", ("filter.steps=200",), 20, 0.193),
    ("bao2024", "ensf", ("dynamics.dim=10000", "score.last=1"), 4, 0.204),
)


def main() -> None:
    options = parser_for("presets", __doc__).parse_args()
    folder, rows = output_folder(options, "presets"), []
    for number, (name, option, overrides, seeds, published) in enumerate(ROWS):
        seeds = 2 if options.quick else seeds
        short = ("twin.cycles=100", "score.after=null") * options.quick
        choice = f"experiment={name}", f"filter={option}", *overrides, *short
        (setting,) = sweep(folder / f"{number}-{name}-{option}", range(seeds), *choice)
        mean = (setting.interval("rmse") or (np.nan,))[0]
        shown = " ".join((name, *overrides))
        difference = f"{mean / published - 1:+.1%}"
        median = np.median([run["rmse"] or np.inf for run in setting.runs])
        figures = quoted(setting), f"{median:.3f}", published, difference
        rows.append([f"`{shown}`", f"`{option}`", seeds, *figures])
    header = "experiment", "filter", "seeds", "RMSE", "median", "published", "difference"
    publish(folder / "table.md", header, rows)


if __name__ == "__main__":
    main()
