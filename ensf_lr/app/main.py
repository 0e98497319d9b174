"""The entry point: Hydra's main, a summary after a sweep, and errors without tracebacks."""

import os
import signal
import sys
import warnings
from pathlib import Path
from typing import Any

import hydra
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from ensf_lr.app.config import CONF, explain, opened
from ensf_lr.app.launch.dispatch import task
from ensf_lr.app.outcome import Interrupted, JobFailed
from ensf_lr.app.resolvers import register_resolvers
from ensf_lr.errors import InputError

_sweep_folders: list[Path] = []


class NoteSweepFolder(Callback):
    """Tells `main` where a sweep writes. Hydra's own end-of-sweep call is skipped on a failure."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        _sweep_folders.append(Path(config.hydra.sweep.dir).absolute())


def main() -> None:
    """Exit with 0, with 1 if a job failed or the input is wrong, or with 128 + a signal."""
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    signal.signal(signal.SIGTERM, Interrupted.raise_from_signal)
    try:
        if sys.argv[1:2] == ["summarize"]:
            from ensf_lr.app.commands.summarize import summarize_command

            summarize_command(sys.argv[2:])
        else:
            _run_hydra()
    except JobFailed as error:
        sys.exit(f"error: {error}")
    except (InputError, HydraException, OmegaConfBaseException, YAMLError, OSError) as error:
        sys.exit(f"error: {explain(error)}")
    except KeyboardInterrupt as interruption:
        stop = interruption if isinstance(interruption, Interrupted) else Interrupted(signal.SIGINT)
        print(stop, file=sys.stderr)
        sys.exit(128 + stop.number)


def _run_hydra() -> None:
    register_resolvers()
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then leaves errors to `main`.
    sys.argv[1:] = _overrides_last([opened(argument) for argument in sys.argv[1:]])
    if os.environ.get("RANK", "0") != "0":
        sys.argv.append("hydra.run.dir=.")  # Hydra makes the folder, and only rank 0 needs one.
    try:
        hydra.main(str(CONF), "config", version_base="1.3")(task)()
    finally:
        if _sweep_folders:
            from ensf_lr.app.commands.summarize import summarize_sweep

            summarize_sweep(_sweep_folders.pop())


def _overrides_last(arguments: list[str]) -> list[str]:
    # Hydra's parser takes only one unbroken run of overrides.
    def is_override(argument: str) -> bool:
        return argument.startswith("~") or ("=" in argument and not argument.startswith("-"))

    return sorted(
        arguments, key=lambda argument: is_override(argument) and "~/" not in argument[:2]
    )
