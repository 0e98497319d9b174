"""The peak memory of each rank of a whole command, checkpoints included, as the ranks grow."""

import argparse
import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

DIM = 40
RUN = (
    "experiment=sakov2008",
    "filter=enkf",
    "twin.cycles=2",
    "score.after=null",
    "checkpoint_seconds=0",
    "device=cpu",
    "figure=false",
)


def peak_mib(ranks: int, *overrides: str) -> float:
    """Start the ranks as torchrun does, on this machine, and return the largest peak among them."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": str(ranks)}
    group["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "ensf_lr", *RUN, *overrides, f"hydra.run.dir='{folder}'"]
        environment = {**os.environ, **group, "OMP_NUM_THREADS": "1"}
        processes = [
            subprocess.Popen(
                command, env={**environment, "RANK": str(k)}, stdout=subprocess.DEVNULL
            )
            for k in range(ranks)
        ]
        ends = [os.wait4(process.pid, 0) for process in processes]
    if any(status for _, status, _ in ends):
        sys.exit(f"the run on {ranks} ranks failed")
    unit = 1 if sys.platform == "darwin" else 1024
    return max(usage.ru_maxrss for *_, usage in ends) * unit / 2**20


def write_members(path: Path, members: int) -> None:
    """Write in pieces, since a child's peak starts from that of this process."""
    generator, header = np.random.default_rng(0), {"descr": "<f4", "fortran_order": False}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {**header, "shape": (members, DIM)})
        for start in range(0, members, 10_000):
            file.write(generator.standard_normal((min(10_000, members - start), DIM), np.float32))


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmarks.rank_memory", None, __doc__)
    parser.add_argument("--members", type=int, default=1_000_000)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2, 4])
    options = parser.parse_args()
    size = f"ensemble.size={options.members}"
    print(f"The ensemble has {4 * DIM * options.members / 2**20:.0f} MiB.")
    print(f"A run with 8 members peaks at {peak_mib(1, 'ensemble.size=8'):.0f} MiB.\n")
    print("| ranks | members drawn, MiB | members read from a file, MiB |\n| --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        write_members(path := Path(folder, "members.npy"), options.members)
        for ranks in options.ranks:
            drawn, read = peak_mib(ranks, size), peak_mib(ranks, size, f"data.ensemble='{path}'")
            print(f"| {ranks} | {drawn:.0f} | {read:.0f} |", flush=True)


if __name__ == "__main__":
    main()
