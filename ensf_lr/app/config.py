"""Checks of the composed config that need no torch."""

import copy
import difflib
import re
from collections.abc import Collection, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import yaml

from ensf_lr.diagnostics.series import SCORES
from ensf_lr.errors import InputError

_PACKAGE = Path(__file__).resolve().parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
MODULES = ("dynamics", "observation", "filter")  # Their classes know their keys.
# Mappings whose entries the user names.
OPEN_KEY = (
    r"(?:bounds|twin\.dynamics|(?:localization\.half_width|observation\.types"
    r"|data\.(?:types|variable|mask|units|vertical))(?=\.|=\{))(?:\.[^=,]+)?"
)


@cache
def _base(primary: str = "config") -> dict[str, Any]:
    base = yaml.safe_load((CONF / f"{primary}.yaml").read_bytes())
    return {key: value for key, value in base.items() if key not in ("defaults", "hydra")}


def with_optional_keys(config: Mapping[str, Any], known: Any = None) -> dict[str, Any]:
    """Add the keys that are off by default, which a config written for an earlier release lacks."""
    filled = dict(config)
    for key, default in (_base() if known is None else known).items():
        if isinstance(default, dict) and isinstance(filled.get(key), dict):
            filled[key] = with_optional_keys(filled[key], default)
        elif filled.get(key) is None and _is_off(default):
            filled[key] = copy.deepcopy(default)
    return filled


def _is_off(default: Any) -> bool:
    return all(map(_is_off, default.values())) if isinstance(default, dict) else default is None


def opened(override: str) -> str:
    """Let an override name an entry of an open mapping with or without Hydra's `+`."""
    found = re.fullmatch(rf"\+*({OPEN_KEY}=.*)", override, re.DOTALL)
    return f"++{found[1]}" if found else override


def check_keys(
    config: Mapping[str, Any], primary: str = "config", modules: Collection[str] = MODULES
) -> None:
    """Raise at a key that nothing reads. Hydra lets one through from a file, or after a `+`."""
    for name in modules:
        if not isinstance(config.get(name), dict):
            raise InputError(f"{name} must be an option of its group, or a mapping with _target_")
    known = {key: value for key, value in _base(primary).items() if key not in modules}
    _check_section({key: value for key, value in config.items() if key not in modules}, known, "")


def _check_section(section: Any, known: dict[str, Any], prefix: str) -> None:
    if not isinstance(section, dict):
        raise InputError(f"{prefix[:-1]} must be a mapping with the keys {', '.join(known)}")
    for key in section:
        if key not in known:
            raise unknown_key(prefix, key, known)
    for key, default in known.items():
        if key not in section:
            raise InputError(f"key {prefix}{key} is missing")
        if isinstance(default, dict) and default:
            _check_section(section[key], default, f"{prefix}{key}.")


def check_objective(objective: Any) -> None:
    names, known = objective if isinstance(objective, list) else [objective], (*SCORES, "seconds")
    if objective is not None and not (names and all(name in known for name in names)):
        raise InputError(
            f"objective must be one of {', '.join(known)}, or a list of them; got {objective!r}"
        )


def unknown_key(prefix: str, key: Any, known: Collection[str]) -> InputError:
    close = difflib.get_close_matches(str(key), known, n=1)
    advice = f"did you mean {prefix}{close[0]}?" if close else f"the keys are {', '.join(known)}"
    return InputError(f"unknown key {prefix}{key}; {advice if known else 'it takes none'}")


def check_not_shadowed(choices: Mapping[str, Any], folders: list[Path]) -> None:
    """Raise if a user's file has the name of a chosen packaged option, which Hydra would prefer."""
    for group, option in choices.items():
        name = f"{group}/{option}.yaml"
        for folder in folders:
            if folder.resolve() != CONF and (folder / name).is_file() and (CONF / name).is_file():
                raise InputError(
                    f"{folder / name} would be ignored, because {group}={option} is a packaged "
                    "option; rename the file"
                )


def explain(error: Exception, primary: str = "config") -> str:
    """Shorten Hydra's messages, and keep it from advising a `+` for a typing error."""
    message = str(error).split("\nConfig search path:")[0].strip()
    if found := re.match(r"Could not override '([^']*)'\.\nTo append", message):
        *parents, key = found[1].split(".")
        if parents and parents[0] in (*MODULES, "estimate"):
            return f"unknown key {found[1]}; to pass a new argument, write +{found[1]}=…"
        groups = (*MODULES, "experiment") if primary == "config" else ("observation", "filter")
        known: Any = {**dict.fromkeys(groups), **_base(primary)}
        for parent in parents:
            known = known.get(parent) if isinstance(known, dict) else None
        if not known:
            return f"unknown key {found[1]}"
        return str(unknown_key("".join(f"{parent}." for parent in parents), key, known))
    if override := getattr(error, "override", None):
        return f"cannot read {override}: {message}"
    cause = error.__cause__
    if cause is not None and message.startswith("Error merging"):
        return f"{message}: {str(cause).splitlines()[0]}"
    return message
