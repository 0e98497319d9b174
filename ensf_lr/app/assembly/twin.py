"""From the keys under `twin` to a twin experiment."""

import dataclasses
from typing import Any

from torch import Tensor, nn

from ensf_lr.app.assembly.instantiate import blaming
from ensf_lr.app.assembly.modules import LOCATED_KEYS, build_module
from ensf_lr.app.job import Job
from ensf_lr.errors import InputError
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import checks
from ensf_lr.runtime.randomness import keeping_global_state, seed_globally
from ensf_lr.runtime.shard import Shard
from ensf_lr.twin.experiment import TwinExperiment

_ARGUMENTS = ("cycles", "interval", "observe_at_start", "share", "redraw")
_SIMULATION = ("share", "redraw", "dynamics")


def build_twin(
    job: Job,
    model: nn.Module,
    observe: ObservationModel,
    start: Any,
    shape: tuple[int, int],
    like: Tensor,
    shard: Shard,
    **changes: Any,
) -> TwinExperiment:
    """Build the twin of a job, with `changes` to its keys under `twin`."""
    config, twin = job.config, job.config["twin"] | changes
    if twin["cycles"] is None:
        raise InputError(
            f"experiment {config['names']['experiment']} needs data.observations=FILE, or "
            "twin.cycles to simulate some"
        )
    unused = [
        "truth",
        "start_time",
        "time_unit",
        "time_origin",
        "types",
        "max_quality",
        "units",
        "time",
    ]
    for key in unused + ["variable"] * (config["data"]["ensemble"] is None):
        if config["data"][key] is not None and config["data"]["observations"] is None:
            raise InputError(f"data.{key} needs data.observations")
    for key in LOCATED_KEYS:
        if config["observation"].get(key) and config["data"]["observations"] is None:
            raise InputError(f"observation.{key} needs data.observations, with positions")
    checks.flag("twin.observe_at_start", twin["observe_at_start"])
    checks.number("twin.interval", twin["interval"], above=0)
    dynamics = _truth_model(job, like)
    with blaming("twin", (*_ARGUMENTS, "dynamics"), only_arguments=True):
        return TwinExperiment(
            model,
            observe,
            members=shape[0],
            dim=shape[1],
            start=start,
            dynamics=dynamics,
            seed=config["seed"],
            dtype=like.dtype,
            device=like.device,
            shard=shard,
            own_members=True,
            **{key: twin[key] for key in _ARGUMENTS if twin[key] is not None},
        )


def check_no_twin(job: Job) -> None:
    """Refuse a twin's keys that the user gave with measurements, where they would do nothing."""
    for key in job.overridden:
        section, name, *_ = *key.split("."), None
        if section == "twin" and name in _SIMULATION and job.config["twin"][name]:
            raise InputError(f"{key} is for simulated observations, not data.observations")


def _truth_model(job: Job, like: Tensor) -> nn.Module | None:
    """Build the model again, so that what it derives from its constants changes with them."""
    changes = job.config["twin"]["dynamics"]
    if not isinstance(changes, dict):
        raise InputError(f"twin.dynamics must be a mapping, as in {{forcing: 9}}; got {changes!r}")
    if not changes:
        return None
    # As for the model itself, the keys of a class that was replaced are dropped.
    typed = [f"twin.{key}" for key in job.overridden if key.startswith("dynamics.")]
    typed += [f"twin.dynamics.{key}" for key in changes]
    own = job.config["dynamics"]
    # An equation that stands for the truth has nothing in common with a network, not even dt.
    node = changes if "step" in own and "_target_" in changes else _merged(own, changes)
    with keeping_global_state():
        seed_globally(job.config["seed"])  # As for the model, so a network has the same weights.
        return build_module("twin.dynamics", node, dataclasses.replace(job, overridden=typed), like)


def _merged(node: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Change the arguments of an inner module one by one, unless `changes` replaces its class."""
    inner = {
        key: _merged(node[key], change)
        for key, change in changes.items()
        if isinstance(change, dict) and isinstance(node.get(key), dict) and "_target_" not in change
    }
    return node | changes | inner
