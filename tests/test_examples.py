"""The worked examples, and every example in the README and the docs."""

import os
import re
import runpy
import shlex
import sys
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest

from experiments.paper import members as paper_members
from tests.app.support import succeed

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Commands are shortened, so that what is tested is their keys and files.
SHORT = ["twin.cycles=3", "ensemble.size=20", "score.after=null", "figure=false"]


def printed(name, label, capsys):
    runpy.run_module(f"experiments.examples.{name}")
    output = capsys.readouterr().out
    return [float(number) for number in re.findall(rf"{label} ([\d.]+)", output)], output


def test_the_custom_operator_beats_its_noise(capsys):
    assert printed("custom_operator", "RMSE", capsys)[0][0] < 0.2


def test_both_custom_models_find_gravity(capsys):
    assert printed("custom_model", "gravity", capsys)[0] == pytest.approx([9.81, 9.81], rel=0.02)


def test_the_file_is_tracked_and_its_one_gross_error_rejected(capsys):
    errors, output = printed("observation_file", "forecast RMSE", capsys)
    assert errors[0] < 1
    assert re.findall("rejected .*", output) == ["rejected z = 99.9 in row 24"]


def test_the_forcing_is_learnt_by_gradient(capsys):
    assert printed("learn_by_gradient", "forcing", capsys)[0] == pytest.approx([8], rel=0.03)


def test_the_learned_model_beats_having_none(capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["learned_model", "--quick"])
    no_model, cycled = np.reshape(printed("learned_model", "RMSE", capsys)[0], (-1, 2)).T
    assert cycled.min() < 0.8 * no_model.min()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    """Each Python block runs alone. One that starts with `# name.ext` is a file for later ones."""
    text = page.read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S):
        if named := re.match(r"# ([\w/]+\.\w+)\n", code):
            Path(named[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(named[1]).write_text(code[named.end() :], encoding="utf-8")
        elif language == "python":
            exec(compile(code, page.name, "exec"), {"__name__": "docs"})
        elif language == "sh":
            for line in code.replace("\\\n", "").splitlines():
                if line.startswith("ensf-lr "):
                    succeed(tmp_path, *shortened(line))
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def shortened(line):
    arguments = shlex.split(re.sub(r"range\(\d+\)", "range(1)", line), comments=True)[1:]
    if arguments[0] in ("summarize", "analyse"):
        return arguments
    # These need a cluster, a GPU or the laser record, so only their config is composed.
    if re.search("slurm|cuda|laser", line):
        return [*(a for a in arguments if a != "-m" and "range(" not in a), "--cfg", "all"]
    keys = {argument.split("=")[0] for argument in arguments} - {"ensemble.size"}
    kept = [argument for argument in arguments if not argument.startswith("ensemble.size=")]
    return kept + [override for override in SHORT if override.split("=")[0] not in keys]


def test_the_tutorial_runs_and_draws_its_figures(monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", as_version=4)
    nbclient.execute(notebook, timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    text = "".join(output.get("text", "") for output in outputs)
    assert float(re.search(r"RMSE over the last 20 cycles: ([\d.]+)", text)[1]) < 0.3
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2


def test_the_papers_member_figures_are_drawn():
    name, figure = next(paper_members.figures(quick=True))
    assert name == "c_members_l63"
    assert all(axes.lines for axes in figure.axes)
