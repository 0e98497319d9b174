"""The other ranks' parts of a checkpoint, which rank 0 writes and reads for them, one at a time.

Each file's name holds its cycle, and rank 0 writes its own checkpoint last. So whenever a process
is killed, that checkpoint names a cycle of which every part is there.
"""

import io
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ensf_lr.errors import InputError
from ensf_lr.runtime.shard import losing_ranks
from ensf_lr.store.checkpoint import load_checkpoint, save_checkpoint
from ensf_lr.store.run_folder import RANK_PARTS


def part_of(folder: Path, cycle: int, rank: int) -> Path:
    return folder / f"checkpoint-{cycle}.rank-{rank}.ckpt"


def send_state(state: dict[str, Any], device: torch.device) -> None:
    payload = io.BytesIO()
    torch.save(state, payload)
    _send(torch.frombuffer(payload.getbuffer(), dtype=torch.uint8), 0, device)


def receive_state(device: torch.device) -> dict[str, Any]:
    payload = io.BytesIO(_receive(0, device).numpy().data)
    return torch.load(payload, map_location="cpu", weights_only=True)


def write_parts(folder: Path, cycle: int, ranks: int, run: str, device: torch.device) -> None:
    """Store what the other ranks send, marked as belonging to `run`."""
    for rank in range(1, ranks):
        save_checkpoint(part_of(folder, cycle, rank), {"state": _receive(rank, device), "of": run})


def read_part(folder: Path, cycle: int, rank: int, run: str) -> Tensor:
    path = part_of(folder, cycle, rank)
    if not path.exists():
        raise InputError(f"checkpoint {path}, which holds the members of rank {rank}, is missing")
    part = load_checkpoint(path)
    if part.get("of") != run:
        raise InputError(f"checkpoint {path} is from another run")
    return part["state"]


def send_parts(folder: Path, cycle: int, ranks: int, run: str, device: torch.device) -> None:
    for rank in range(1, ranks):
        _send(read_part(folder, cycle, rank, run), rank, device)


def remove_parts(folder: Path, but_cycle: int) -> None:
    for path in folder.glob(RANK_PARTS):
        if not path.name.startswith(f"checkpoint-{but_cycle}."):
            path.unlink()


def _send(payload: Tensor, rank: int, device: torch.device) -> None:
    with losing_ranks():
        dist.send(torch.tensor([len(payload)], device=device), rank)
        dist.send(payload.to(device), rank)


def _receive(rank: int, device: torch.device) -> Tensor:
    size = torch.zeros(1, dtype=torch.int64, device=device)
    with losing_ranks():
        dist.recv(size, rank)
        payload = torch.empty(int(size), dtype=torch.uint8, device=device)
        dist.recv(payload, rank)
    return payload.cpu()
