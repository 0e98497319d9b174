"""Checkpoint files: one line of format version and SHA-256, then what `torch.save` wrote."""

import hashlib
import io
import re
from pathlib import Path
from typing import Any

import torch

from ensf_lr.errors import InputError
from ensf_lr.runtime.atomic import replacing
from ensf_lr.store.versions import CHECKPOINT_VERSION, check_version

_HEADER = re.compile(rb"ensf_lr checkpoint (\d+) ([0-9a-f]{64})\n")


def save_checkpoint(path: Path, content: dict[str, Any]) -> None:
    payload = io.BytesIO()
    torch.save(content, payload)
    digest = hashlib.sha256(payload.getbuffer()).hexdigest()
    header = f"ensf_lr checkpoint {CHECKPOINT_VERSION} {digest}\n".encode()
    with replacing(path) as draft, draft.open("wb") as file:
        file.writelines([header, payload.getbuffer()])


def load_checkpoint(path: Path) -> dict[str, Any]:
    """Return the content with its tensors on the CPU. Only tensors and plain values are read."""
    with path.open("rb") as file:
        header = _HEADER.fullmatch(file.readline(200))
        if header is None:
            raise InputError(f"checkpoint {path} is damaged: it does not begin as one does")
        check_version(path, int(header[1]), CHECKPOINT_VERSION)
        payload = file.read()
    if hashlib.sha256(payload).hexdigest().encode() != header[2]:
        raise InputError(f"checkpoint {path} is damaged: its checksum does not match")
    try:
        return torch.load(io.BytesIO(payload), map_location="cpu", weights_only=True)
    except Exception as error:  # torch's readers share no narrower base
        raise InputError(f"checkpoint {path} holds more than tensors and plain values") from error
