"""A program written against any release keeps working."""

import json
import pkgutil
from pathlib import Path

import pytest

from tests import surface

RELEASES = sorted((Path(__file__).parent / "data" / "surface").glob("*.json"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)


def breaks(released, current):
    """Say how a call that fitted the released parameters could fail or change now."""

    def parsed(parameters):
        pairs = [each.partition("=")[::2] for each in parameters if each[0] != "*"]
        positional = [each for each in parameters[: [*parameters, "*"].index("*")] if each != "**"]
        return dict(pairs), [each.partition("=")[0] for each in positional]

    (before, old_order), (now, new_order) = parsed(released), parsed(current)
    found = [f"lost {name}" for name in before if name not in now and "**" not in current]
    found += [f"needs {name}" for name in now if not now[name] and before.get(name) != ""]
    found += [f"default of {k}" for k, v in before.items() if v and now.get(k, v) not in (v, "")]
    return found + ["order"] * (new_order[: len(old_order)] != old_order)


@pytest.mark.parametrize(
    ("current", "expected"),
    [
        (["a", "b=1", "d=0", "*", "c=2", "e=3"], []),
        (["a", "b=1"], ["lost c"]),
        (["a", "b", "*", "c=2"], ["needs b"]),
        (["a", "b=1", "*", "c=2", "d"], ["needs d"]),
        (["a", "b=2", "*", "c=2"], ["default of b"]),
        (["a", "*", "b=1", "c=2"], ["order"]),
    ],
)
def test_each_kind_of_break_is_noticed(current, expected):
    assert breaks(["a", "b=1", "*", "c=2"], current) == expected


@each_release
def test_names_methods_and_arguments_remain(release):
    released, current = json.loads(release.read_text())["python"], surface.python_surface()
    assert not sorted(released.keys() - current.keys())
    faults = {
        name: ["no longer callable"] if current[name] is None else breaks(before, current[name])
        for name, before in released.items()
        if before is not None
    }
    assert not {name: found for name, found in faults.items() if found}


@each_release
def test_config_options_keys_and_flags_remain(release):
    released, current = json.loads(release.read_text()), surface.config_surface()
    assert set(released["flags"]) <= set(surface.flags())
    assert not sorted(released["config"].keys() - current.keys())
    for option, keys in released["config"].items():
        # A preset only sets keys that the other files declare, and may be tuned again.
        if not option.startswith(("experiment/", "tuning/")):
            assert not sorted(keys.keys() - current[option].keys()), option
        for key, value in keys.items():
            if key.endswith("_target_") and value.startswith("ensf_lr."):
                assert callable(pkgutil.resolve_name(value))
