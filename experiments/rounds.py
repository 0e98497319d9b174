"""Measure the presets that forecast again in rounds, and what they cost in model steps."""

import math
import statistics
from typing import Any

from ensf_lr.dynamics.ode import count_steps
from experiments.sweeps import output_folder, parser_for, publish, quoted, sweep

# overrides, and seeds that are clear of those used in tuning
ROWS = (
    (("experiment=spantini2019", "filter=serial_ensf_lr"), range(6)),
    (("experiment=bach2025",), range(10)),
    (("experiment=bach2025", "ensemble.size=10"), range(10)),
    (("experiment=nl96_tiny",), range(1000, 1200)),
    (("experiment=nl96_small", "smoother.rounds=3"), range(1000, 1200)),
)


def model_steps(config: dict[str, Any]) -> int:
    """Return the Runge–Kutta steps that all members together take in one cycle."""
    forecast = count_steps(config["twin"]["interval"], config["dynamics"]["dt"])
    return config["ensemble"]["size"] * (config["smoother"]["rounds"] or 1) * forecast


def main() -> None:
    options = parser_for("rounds", __doc__).parse_args()
    folder, rows = output_folder(options, "rounds"), []
    for number, (overrides, seeds) in enumerate(ROWS):
        seeds = seeds[:2] if options.quick else seeds
        (setting,) = sweep(folder / str(number), seeds, *overrides)
        errors = sorted(run["rmse"] or math.inf for run in setting.runs)
        config = setting.runs[0]["config"]
        costs = config["ensemble"]["size"], config["smoother"]["rounds"], f"{model_steps(config):,}"
        worst = ", ".join(f"{error:.3f}" for error in errors[:-4:-1])
        figures = quoted(setting), f"{statistics.median(errors):.3f}", worst
        shown = " ".join(overrides).removeprefix("experiment=")
        rows.append([f"`{shown}`", *costs, f"{seeds[0]}–{seeds[-1]}", *figures])
    header = "experiment", "members", "rounds", "model steps a cycle", "seeds"
    publish(folder / "table.md", (*header, "RMSE", "median", "worst three seeds"), rows)


if __name__ == "__main__":
    main()
