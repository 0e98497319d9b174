"""Measure the serial filter's presets with few members, and what their rounds cost."""

import math
from typing import Any

from ensf_lr.dynamics.ode import count_steps
from experiments.sweeps import output_folder, parser_for, publish, quoted, sweep

# overrides, and seeds that are clear of those used in tuning
ROWS = (
    (("experiment=nl96_small",), range(1000, 1200)),
    (("experiment=nl96_tiny",), range(1000, 1200)),
    (("experiment=bach2025",), range(10)),
    (("experiment=bach2025", "ensemble.size=10"), range(10)),
    (("experiment=spantini2019", "filter=serial_ensf_lr"), range(6)),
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
        worst = max(run["rmse"] or math.inf for run in setting.runs)
        config = setting.runs[0]["config"]
        rounds = config["smoother"]["rounds"] or 1
        costs = config["ensemble"]["size"], rounds, f"{model_steps(config):,}"
        figures = quoted(setting), quoted(setting, "spread", interval=False), f"{worst:.3f}"
        shown = " ".join(overrides).removeprefix("experiment=")
        rows.append([f"`{shown}`", *costs, len(seeds), *figures])
    header = "experiment", "members", "rounds", "model steps a cycle", "seeds"
    publish(folder / "table.md", (*header, "RMSE", "spread", "worst seed"), rows)


if __name__ == "__main__":
    main()
