"""Reads the tensors of a saved model, and says what a file is if it is something else."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import torch
from torch import Tensor
from torch.torch_version import TorchVersion

from .header import FORMAT_VERSION

FORMAT_KEY = "torch_gibq_format"
_FIRST_SAFE_TORCH = "2.10"
_TORCH_OPENINGS = (b"PK\x03\x04", b"\x80\x02\x8a\x0a")


def read_tensors(path: Path, marker: str) -> tuple[dict[str, Tensor], dict[str, str]]:
    """Return a file's tensors and metadata. Of a folder, return the tensors whose names hold ``marker``."""
    if path.is_dir():
        parts = [_read_safetensors(file, marker)[0] for file in sorted(path.glob("*.safetensors"))]
        if not any(parts):
            raise ValueError(f"no safetensors file in the folder {path} holds a bottleneck.")
        return {name: tensor for part in parts for name, tensor in part.items()}, {}
    tensors, metadata = read_weights(path)
    version = metadata.get(FORMAT_KEY)
    if version is None and metadata.get("format") != "pt":
        raise ValueError(f"{path} was not written by gibq.save. Use load_state_dict for plain weights.")
    if version not in (None, *map(str, range(1, FORMAT_VERSION + 1))):
        raise ValueError(f"{path} has format {version!r}, not {FORMAT_VERSION}. Upgrade torch_gibq.")
    return tensors, metadata


def read_weights(path: Path) -> tuple[dict[str, Tensor], dict[str, str]]:
    """Return the tensors and metadata of any safetensors file, or of one that ``torch.save`` wrote."""
    if not path.is_file():
        raise FileNotFoundError(f"cannot load {path}: there is no such file.")
    with path.open("rb") as file:
        is_from_torch = file.read(4) in _TORCH_OPENINGS
    # The format "pt" is how save_pretrained marks a state_dict.
    return (read_state_dict(path), {"format": "pt"}) if is_from_torch else _read_safetensors(path, "")


def read_torch_file(path: Path) -> Any:
    """Read the tensors and plain values that ``torch.save`` wrote. Every such file is opened here.

    torch's restricted unpickler refuses all other objects. Before torch 2.10, a crafted file could get round that and
    run code (CVE-2025-32434, CVE-2026-24747), so there this warns first. Only safetensors files involve no unpickler.
    """
    if TorchVersion(torch.__version__) < _FIRST_SAFE_TORCH:
        warnings.warn(
            f"{path} is a pickle, and in torch {torch.__version__} a crafted one can run code even with "
            f"weights_only=True (CVE-2025-32434, CVE-2026-24747). Upgrade to torch {_FIRST_SAFE_TORCH} or later, or "
            "use a safetensors file.",
            stacklevel=2,
        )
    with path.open("rb") as file:
        try:
            return torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # The unpickler raises nearly any type.
            raise ValueError(
                f"{path} was written by torch.save, and is damaged or holds more than tensors, such as a whole model. "
                "Reading that could run code. If you trust it, open it with torch.load(path, weights_only=False)."
            ) from error


def read_state_dict(path: Path) -> dict[str, Tensor]:
    """Read the tensors that ``torch.save`` wrote, alone or under ``state_dict``."""
    state = read_torch_file(path)
    state = state.get("state_dict", state) if isinstance(state, Mapping) else state
    if not isinstance(state, Mapping) or not all(isinstance(value, Tensor) for value in state.values()):
        raise ValueError(f"{path} was written by torch.save, but holds something other than a state_dict.")
    return {str(name): tensor for name, tensor in state.items()}


def _read_safetensors(path: Path, marker: str) -> tuple[dict[str, Tensor], dict[str, str]]:
    try:
        with safetensors.safe_open(path, "pt") as file:
            names = file.keys()
            return {name: file.get_tensor(name) for name in names if marker in name}, file.metadata() or {}
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is cut short, damaged or not a safetensors file: {error}.") from error
