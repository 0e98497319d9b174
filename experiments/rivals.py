"""Run the benchmarks of other score and flow filters, with 20 members and seeds 0 to 9."""

from functools import partial
from pathlib import Path

from experiments.sweeps import output_folder, parser_for, publish, quoted, sweep

# As their authors logged them; docs/results.md has the sources.
QUOTED = {
    "bao2024": "EnSF 0.193; LETKF 0.138; EnFF 0.172 at d = 10⁶",
    "iensf_arctan": "IEnSF 0.68 and EnSF 1.30 with 100 members; LETKF 1.41",
    "iensf_linear": "LETKF 0.75; IEnSF 1.46 with 100 members",
    "enff_ks": "LETKF and EnKF 0.021; EnFF 0.059; EnSF 0.101",
}
SERIAL = "filter=serial_ensf_lr"


def cell(folder: Path, seeds: range, problem: tuple[str, ...], column: str, *method: str) -> str:
    (variant,) = sweep(folder / column, seeds, *problem, *method)
    return quoted(variant) + "ʳ" * ((variant.runs[0]["config"]["smoother"]["rounds"] or 1) > 1)


def main() -> None:
    options = parser_for("rivals", __doc__).parse_args()
    folder, rows = output_folder(options, "rivals"), []
    seeds, short = range(2 if options.quick else 10), ["twin.cycles=60"] * options.quick
    for name, published in QUOTED.items():
        # The recipe of docs/choosing.md. Kuramoto–Sivashinsky has four points to Lorenz-96's one.
        half_width = f"localization.half_width={28 if name == 'enff_ks' else 7}"
        run = partial(cell, folder / name, seeds, (f"experiment={name}", *short))
        tuned = run("tuned", SERIAL)
        one_round = run("one-round", SERIAL, "smoother.rounds=1") if "ʳ" in tuned else "the same"
        recipe = run("recipe", SERIAL, "~tuning", "inflation.adaptive=true", half_width)
        cells = tuned, one_round, recipe, run("letkf", "filter=letkf")
        rows.append([f"`{name}`", *cells, published])
    header = "serial, tuned", "with one round", "serial, recipe", "our LETKF, tuned", "quoted"
    publish(folder / "table.md", ("preset", *header), rows)


if __name__ == "__main__":
    main()
