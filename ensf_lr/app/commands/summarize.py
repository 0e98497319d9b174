"""The table and figures of a folder of results."""

import argparse
from importlib import import_module
from pathlib import Path

from ensf_lr.app.startup import importing
from ensf_lr.store.metrics import METRICS
from ensf_lr.store.runs import find_variants
from ensf_lr.store.summary import summary_table, write_summary


def summarize(folder: Path) -> None:
    variants = find_variants(folder)
    write_summary(folder / "summary.csv", variants)
    print(f"\n{summary_table(variants)}\n\nsummary and figures: {folder}", flush=True)
    from ensf_lr.plotting.sweep import draw_sweep  # Late: matplotlib is slow to load.

    draw_sweep(folder, variants)


def load_for_summary() -> None:
    """Import what `summarize` will, for a process that has time now."""
    with importing():
        for module in (
            "scipy.special",
            "netCDF4",
            "ensf_lr.plotting.sweep",
            "matplotlib.backends.backend_agg",
        ):
            import_module(module)


def summarize_sweep(folder: Path) -> None:
    """Summarize, unless the sweep ended before any of its jobs did."""
    if any(folder.rglob(METRICS)):
        summarize(folder)
    # Hydra's Optuna, Ax and Nevergrad sweepers tell their best trial only to a log, and here.
    if (found := folder / "optimization_results.yaml").is_file():
        print(f"\n{found.name}:\n{found.read_text(encoding='utf-8')}", end="", flush=True)


def summarize_command(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "ensf-lr summarize", description="Rebuild summary.csv and the figures from stored results."
    )
    parser.add_argument("folder", type=Path, help="searched for runs at any depth")
    parser.add_argument("--overviews", action="store_true", help="also redraw each run's figure")
    options = parser.parse_args(arguments)
    summarize(options.folder)
    if options.overviews:
        from ensf_lr.plotting.overview import draw_overview
        from ensf_lr.store.results import RESULT

        for result in options.folder.rglob(RESULT):
            draw_overview(result.parent)
