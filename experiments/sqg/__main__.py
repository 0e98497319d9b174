"""Run the tuned filters on the four SQG presets; tabulate them, and draw them side by side."""

from ensf_lr.plotting import style
from ensf_lr.store.runs import Variant
from experiments.sqg.figures import Comparison
from experiments.sweeps import output_folder, parser_for, publish, sweep

SEEDS = {"sqg": 3, "sqg_sparse": 3, "sqg_square": 6, "sqg_noisy": 3}
FILTERS = ("serial_ensf_lr", "letkf", "ensf_lr")
_QUICK = ("dynamics.size=16", "twin.cycles=6", "score.last=3")


def row_of(variant: Variant) -> list[str]:
    names = [f"`{variant.labels['experiment']}`", style.filter_name(variant.labels["filter"])]
    means = (variant.interval(score) for score in ("rmse", "spread"))
    each = (
        f"{run['rmse']:.3g}" if run["status"] == "ok" else run["status"] for run in variant.runs
    )
    return [*names, *(f"{mean[0]:.3g}" if mean else "" for mean in means), ", ".join(each)]


def main() -> None:
    parser = parser_for("sqg", __doc__)
    parser.add_argument("--presets", nargs="+", choices=SEEDS, default=list(SEEDS))
    parser.add_argument("--filters", nargs="+", choices=FILTERS, default=FILTERS)
    parser.add_argument("--no-figures", action="store_true")
    options = parser.parse_args()
    folder, rows = output_folder(options, "sqg"), []
    for preset in options.presets:
        choices = f"experiment={preset}", f"filter={','.join(options.filters)}"
        seeds = range(1 if options.quick else SEEDS[preset])
        found = sweep(folder / preset, seeds, *choices, *_QUICK * options.quick)
        variants = [s for option in options.filters for s in found if s.labels["filter"] == option]
        rows += map(row_of, variants)
        if not options.no_figures:
            with style.house_style():
                comparison = Comparison(variants)
                comparison.save_picture(folder / f"{preset}.png")
                comparison.save_animation(folder / f"{preset}.gif")
    publish(folder / "table.md", ("preset", "filter", "RMSE", "spread", "RMSE by seed"), rows)


if __name__ == "__main__":
    main()
