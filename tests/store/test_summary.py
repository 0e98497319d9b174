import csv

import pytest

import ensf_lr as da
from ensf_lr.store.metrics import write_metrics
from ensf_lr.store.runs import find_variants
from ensf_lr.store.summary import summary_table, write_summary


def store(folder, seed, **metrics):
    (folder / str(seed)).mkdir()
    config = {"seed": seed, "names": {"experiment": "l96", "filter": "enkf"}}
    write_metrics(folder / str(seed), {"status": "ok", "config": config, "digests": {}} | metrics)


def test_lost_seeds_are_counted_and_the_median_stands_beside_the_mean(tmp_path):
    store(tmp_path, 0, rmse=0.1)
    store(tmp_path, 1, rmse=0.2, lost_at=None)
    store(tmp_path, 2, rmse=5.7, lost_at=0)
    store(tmp_path, 3, rmse=None, lost_at=9, status="diverged")
    variants = find_variants(tmp_path)
    write_summary(tmp_path / "summary.csv", variants)
    (row,) = csv.DictReader((tmp_path / "summary.csv").read_text().splitlines())
    assert [row[name] for name in ("finished", "lost", "diverged", "failed")] == list("3110")
    assert (row["lost_seeds"], row["diverged_seeds"]) == ("2", "3")
    assert (float(row["rmse_mean"]), float(row["rmse_median"])) == pytest.approx((2.0, 0.2))
    header, values, *notes = summary_table(variants).splitlines()
    assert values[header.index("median") :].startswith("0.2 ")
    assert values[header.index("lost") :].startswith("1 ")
    assert notes[0].endswith(": seed 2 lost the truth (included in the mean)")
    assert float(row["rmse_ci_low"]) == 0  # Student's t gives -6.


def test_an_offline_analysis_is_no_run(tmp_path):
    store(tmp_path, 0, command="analyse")
    with pytest.raises(da.InputError, match="only output of ensf-lr analyse"):
        find_variants(tmp_path)
    store(tmp_path, 1, rmse=0.5)
    assert [len(variant.runs) for variant in find_variants(tmp_path)] == [1]
