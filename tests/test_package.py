import ast
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import ensf_lr
from tests.app.support import COMMAND, TINY, succeed

ROOT = Path(__file__).parents[1]
# A part may import those on earlier lines only.
LAYERS = [
    {"errors"},
    {"runtime"},
    {"observations", "diagnostics"},
    {"geometry"},
    {"dynamics", "filters"},
    {"cycle"},
    {"twin", "formats"},
    {"placement"},
    {"store"},
    {"plotting"},
    {"offline"},
    {"app"},
    {"__main__", "__init__"},
]
UPWARD = "grid.py", "placement"  # `Grid.place` is a shortcut, and imports when it is called.
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield node.module.split(".")
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_imports_point_one_way():
    for path in (ROOT / "ensf_lr").rglob("*.py"):
        part = path.relative_to(ROOT).with_suffix("").parts[1]
        for top, *rest in imported(path):
            assert top not in ("hydra", "omegaconf") or part == "app", path
            if top == "ensf_lr" and rest and rest[0] != part and (path.name, rest[0]) != UPWARD:
                assert LEVEL[rest[0]] < LEVEL[part], (path, rest)


@pytest.mark.parametrize("name", ensf_lr.__all__)
def test_a_public_name_is_documented(name):
    assert getattr(ensf_lr, name).__doc__
    assert f"::: ensf_lr.{name}\n" in (ROOT / "docs" / "api.md").read_text(encoding="utf-8")


def test_the_wheel_is_complete_and_runs_from_any_folder(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for folder in ("ensf_lr", "conf"):
        shutil.copytree(
            ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__")
        )
    for file in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, source)
    expected = {p.relative_to(source).as_posix() for p in source.glob("*/**/*") if p.is_file()}
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
        packed = {name.replace("ensf_lr/conf/", "conf/") for name in wheel.namelist()}
    assert expected <= packed
    path = os.pathsep.join([str(site), os.environ.get("PYTHONPATH", "")]).rstrip(os.pathsep)
    assert (
        str(site)
        in succeed(tmp_path, "--info", "searchpath", command=COMMAND, PYTHONPATH=path).stdout
    )
    assert "rmse" in succeed(tmp_path, *TINY, command=COMMAND, PYTHONPATH=path).stdout
