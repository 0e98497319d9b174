"""The problems of the comparison, and the settings that tuning may choose from."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

Choice = dict[str, Any]  # config keys and their values

TUNED = Path(__file__).with_name("tuned.yaml")
FILTERS = {
    **{name: (f"filter={name}",) for name in ("ensf_lr", "enkf", "etkf", "letkf", "particle")},
    "serial_bare": ("filter=serial_ensf_lr", "filter.guard=false", "filter.shrinkage=0"),
    "serial_ensf_lr": ("filter=serial_ensf_lr",),
}

_SHORT = ("twin.cycles=300", "score.after=null", "score.last=200")
PROBLEMS = {
    "nl63": ("experiment=nl63", "ensemble.size=1000"),
    "nl96": ("experiment=nl96", "ensemble.size=1000"),
    "nl96_small": ("experiment=nl96_small", "ensemble.size=40"),
    "l96": ("experiment=l96", "ensemble.size=40"),
    "sakov2008": ("experiment=sakov2008", "ensemble.size=20", *_SHORT),
    "sakov2012": ("experiment=sakov2012", "ensemble.size=100", *_SHORT),
}

LADDERS: dict[str, tuple[Any, ...]] = {
    "smoother.rounds": (1, 3),
    "inflation.adaptive": (False, True),
    "inflation.factor": (1.0, 1.02, 1.06, 1.15),
    "localization.half_width": (3, 4, 5, 6, 8, 10, 14, None),
    "filter.rotate": (False, True),
    "filter.bandwidth": (0.25, 0.5, 1, 2),
}


def neighbours(choice: Choice, key: str) -> Iterator[Choice]:
    """Yield the choices one rung away along `key`, if `choice` has that key."""
    if key not in choice:
        return
    ladder = LADDERS[key]
    rung = ladder.index(choice[key])
    for value in ladder[max(0, rung - 1) : rung] + ladder[rung + 1 : rung + 2]:
        # Adaptive inflation is tried in place of the fixed one, to which it may later be added.
        alone = {"inflation.factor": 1.0} if key == "inflation.adaptive" and value else {}
        yield choice | {key: value} | alone
