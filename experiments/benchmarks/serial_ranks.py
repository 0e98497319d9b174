"""The whole command of a large serial run, as one process and as two ranks, with one thread each.

python -m experiments.benchmarks.serial_ranks [OVERRIDE ...]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

RUN = "experiment=nl96_small", "dynamics.dim=300000", "twin.cycles=30", "score.last=5", "device=cpu"
TORCHRUN = (
    *("-m", "torch.distributed.run", "--nproc-per-node=2"),
    *("--master-addr=127.0.0.1", "--local-addr=127.0.0.1"),
)


def timed(launcher: tuple[str, ...], overrides: list[str]) -> tuple[float, float]:
    """Return the seconds from start to exit, and the RMSE."""
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback}
    with tempfile.TemporaryDirectory() as folder:
        arguments = *launcher, "-m", "ensf_lr", *RUN, *overrides, f"hydra.run.dir='{folder}'"
        began = time.perf_counter()
        done = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True)
        seconds = time.perf_counter() - began
        if done.returncode:
            sys.exit(done.stderr.decode())
        return seconds, json.loads(Path(folder, "metrics.json").read_text())["rmse"]


def main(overrides: list[str]) -> None:
    small = "dynamics.dim=4000", "twin.cycles=5"
    timed(TORCHRUN, [*overrides, *small])  # It fills the cache of kernels.
    (alone, rmse), (shared, shared_rmse) = timed((), overrides), timed(TORCHRUN, overrides)
    print("| ranks | seconds | speed-up | RMSE |\n| --- | --- | --- | --- |")
    print(f"| 1 | {alone:.1f} | | {rmse:.4g} |")
    print(f"| 2 | {shared:.1f} | {alone / shared:.2f}× | {shared_rmse:.4g} |")


if __name__ == "__main__":
    main(sys.argv[1:])
