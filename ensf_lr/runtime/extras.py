"""Libraries that only some inputs need."""

import importlib
from typing import Any

from ensf_lr.errors import InputError


def require(module: str, purpose: str) -> Any:
    """Import an optional library, or say what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"{purpose} needs {module}: pip install {module}") from error
