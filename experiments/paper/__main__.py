"""Reproduce the results table and figures (a) to (f) of Xiong et al. (2026)."""

from ensf_lr.plotting import style
from experiments.paper import errors, members
from experiments.paper.protocol import EXPERIMENTS, FILTERS, PUBLISHED
from experiments.sweeps import output_folder, parser_for, publish, quoted, sweep


def main() -> None:
    parser = parser_for("paper", __doc__)
    parser.add_argument("--seeds", type=int, help="default: 20, or 3 in quick mode")
    parser.add_argument("overrides", nargs="*", help="further config overrides for the sweep")
    options = parser.parse_args()
    folder, seeds = output_folder(options, "paper"), options.seeds or (3 if options.quick else 20)
    # The serial filter is our extension. It joins the table and one figure of its own.
    choices = [f"experiment={','.join(EXPERIMENTS)}", f"filter={','.join(FILTERS)},serial_ensf_lr"]
    choices += ["ensemble.size=500"] * options.quick
    settings = sweep(folder / "runs", range(seeds), *choices, *options.overrides)
    by_name = {(s.labels["experiment"], s.labels["filter"]): s for s in settings}

    rows = [
        [
            f"`{name}`",
            style.filter_name(option),
            quoted(by_name[name, option]),
            PUBLISHED[name].get(option, "our extension"),
            *(
                quoted(by_name[name, option], score, interval=False).split(";")[0]
                for score in ("rmse_observed", "rmse_unobserved", "spread")
            ),
        ]
        for name in EXPERIMENTS
        for option in (*FILTERS, "serial_ensf_lr")
    ]
    header = "experiment", "filter", "RMSE", "published", "observed", "unobserved", "spread"
    publish(folder / "table.md", header, rows)
    with style.house_style():
        for name, figure in [*errors.figures(by_name), *members.figures(options.quick)]:
            style.save(figure, folder / name, ("png", "pdf"))
    print(f"figures: {folder}")


if __name__ == "__main__":
    main()
