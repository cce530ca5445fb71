"""Saves a model, with its bottleneck, as one safetensors file."""

import copy
import os
from pathlib import Path

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from torch_gibq._files import write_atomically
from torch_gibq.formats.header import FORMAT_VERSION
from torch_gibq.training.models import ModelT, forget_compiled_graphs, unwrap

from .inserting.attachment import ATTRIBUTE, InsertedBottleneck, attach, detach, find_bottleneck, require_bottleneck

_FORMAT_KEY = "torch_gibq_format"


def save(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write the model's whole state to ``path``. A failure leaves an earlier file there as it was."""
    model, path = unwrap(model), Path(path)
    if find_bottleneck(model) is not None:
        require_bottleneck(model)
    tensors = {}
    for key, value in model.state_dict().items():
        if not isinstance(value, Tensor):
            raise ValueError(
                f"cannot save '{key}': it is a {type(value).__name__}, and safetensors holds only tensors."
            )
        tensors[key] = value.detach().to("cpu", copy=True).contiguous()  # Copies, as tied weights share memory.
    write_atomically(path, safetensors.torch.save(tensors, {_FORMAT_KEY: str(FORMAT_VERSION)}))


def load(model: ModelT, path: str | os.PathLike[str]) -> ModelT:
    """Give a model of the same architecture the state that :func:`save` wrote, bottleneck included; return it.

    No data is needed, and nothing in the file is executed.

    Raises:
        ValueError: If the file is damaged, too new or of another architecture. The model is then unchanged.
    """
    root, tensors = unwrap(model), _read(Path(path))
    previous_state = copy.deepcopy(root.state_dict())
    previous = detach(root) if find_bottleneck(root) is not None else None
    try:
        marker = f"{ATTRIBUTE}."
        ours = {key.partition(marker)[2]: value for key, value in tensors.items() if f".{marker}" in f".{key}"}
        if ours:
            bottleneck = InsertedBottleneck()
            bottleneck.load_state_dict(ours)
            attach(root, bottleneck)
        with torch.no_grad():
            root.load_state_dict(tensors)
    except BaseException as error:
        if find_bottleneck(root) is not None:
            detach(root)
        if previous is not None:
            attach(root, previous)
        root.load_state_dict(previous_state)
        if isinstance(error, RuntimeError | ValueError):
            raise ValueError(f"{path} does not fit this {type(root).__name__}: {error}") from error
        raise
    forget_compiled_graphs()
    return model


def _read(path: Path) -> dict[str, Tensor]:
    if not path.is_file():
        raise FileNotFoundError(f"cannot load {path}: there is no such file.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            version = (file.metadata() or {}).get(_FORMAT_KEY)
            if version is None:
                raise ValueError(f"{path} was not written by gibq.save. Use load_state_dict for plain weights.")
            if version not in map(str, range(1, FORMAT_VERSION + 1)):
                raise ValueError(f"{path} has format {version!r}, not {FORMAT_VERSION}. Upgrade torch_gibq.")
            return {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118 (not a dict)
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is cut short, damaged or not a safetensors file: {error}.") from error
