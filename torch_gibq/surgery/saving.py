"""Saves a model, with its bottleneck, as one safetensors file."""

import copy
import importlib
import json
import os
from pathlib import Path
from typing import Any, overload

import safetensors.torch
import torch
from torch import Tensor, nn

from torch_gibq._files import SAFETENSORS, FileKind, check_output, write_atomically
from torch_gibq.formats.files import FORMAT_KEY, read_tensors
from torch_gibq.formats.header import FORMAT_VERSION
from torch_gibq.running.models import ModelT, forget_compiled_graphs, unwrap

from .inserting.attachment import ATTRIBUTE, InsertedBottleneck, attach, detach, find_bottleneck, require_bottleneck

BLUEPRINT_KEY = "torch_gibq_blueprint"
_BUILDERS = {
    "TaskCodec": "layers.codec",
    "LatentCodec": "codecs.codec",
    "ImageCodec": "integrations.compressai",
    "AudioCodec": "integrations.transformers",
    "Sender": "surgery.splitting.halves",
    "Receiver": "surgery.splitting.halves",
}
"""The classes that a file can build, from what their ``blueprint`` method said. A file can name no other."""
# The name counts too, so that a damaged file can be saved anew.
_WEIGHTS = FileKind(SAFETENSORS.name, lambda path: path.suffix == ".safetensors" or SAFETENSORS.recognises(path))


def save(model: nn.Module, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write the state of a model, a codec, a sender or a receiver, as a safetensors file.

    An earlier file keeps its permissions, and a failure leaves it as it was. A symbolic link is followed.

    Raises:
        FileExistsError: If ``path`` holds something other than safetensors, unless ``overwrite`` is set.
    """
    check_output(Path(path), _WEIGHTS, "Name another file, or pass overwrite=True.", overwrite=overwrite)
    root: Any = unwrap(model)
    if find_bottleneck(root) is not None:
        require_bottleneck(root)
    tensors = {}
    for key, value in root.state_dict().items():
        if not isinstance(value, Tensor):
            raise ValueError(
                f"cannot save '{key}': it is a {type(value).__name__}, and safetensors holds only tensors."
            )
        tensors[key] = value.detach().to("cpu", copy=True).contiguous()  # Tied weights share memory.
    metadata = {FORMAT_KEY: str(FORMAT_VERSION)}
    name = type(root).__name__
    if name in _BUILDERS and hasattr(root, "blueprint"):
        metadata[BLUEPRINT_KEY] = json.dumps([name, root.blueprint()])
    write_atomically(Path(path), safetensors.torch.save(tensors, metadata))


@overload
def load(model: type[ModelT], path: str | os.PathLike[str]) -> ModelT: ...
@overload
def load(model: nn.Module, path: str | os.PathLike[str]) -> Any: ...
def load(model: Any, path: str | os.PathLike[str]) -> Any:
    """Give a model of the same architecture the state that :func:`save` wrote, bottleneck included; return it.

    No data is needed, and nothing in a safetensors file is executed. A file from ``torch.save`` is read with
    ``weights_only=True``, which is not safe before torch 2.10 and gives a warning there.

    Args:
        model: The class ``TaskCodec`` may stand in for one. The file of a ``LatentCodec`` takes
            ``LatentCodec(encoder, decoder)``. Given a model and the file of a requantized one, the result is
            the codec around it. Given the file of a sender or a receiver, the result is that half of the model,
            which may be on the meta device and stays as it is.
        path: It may also be a ``state_dict`` that ``torch.save`` wrote, or the folder of ``save_pretrained``, from
            which only the bottleneck is taken.

    Raises:
        ValueError: If the file is damaged, too new or of another architecture. The model is then unchanged.
    """
    tensors, metadata = read_tensors(Path(path), f"{ATTRIBUTE}.")
    try:
        model = _built(model, metadata.get(BLUEPRINT_KEY), tensors)
        _load_tensors(unwrap(model), tensors, is_whole=not Path(path).is_dir())
    except (RuntimeError, ValueError) as error:
        name = model.__name__ if isinstance(model, type) else type(model).__name__
        raise ValueError(f"{path} does not fit this {name}: {error}") from error
    forget_compiled_graphs()
    return model


def _built(model: Any, blueprint: str | None, tensors: dict[str, Tensor]) -> nn.Module:
    if blueprint is None:
        if isinstance(model, type):
            raise ValueError("the file does not say how to build one. Build it, and pass that.")
        return model
    try:
        name, settings = json.loads(blueprint)
        kind = getattr(importlib.import_module(f"torch_gibq.{_BUILDERS[name]}"), name)
        is_built = isinstance(model, nn.Module) and isinstance(unwrap(model), kind)
        return model if is_built else kind.build(model, settings, tensors)
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"its description of the model is damaged: {error}.") from error


def _load_tensors(model: nn.Module, tensors: dict[str, Tensor], is_whole: bool) -> None:
    previous_state = copy.deepcopy(model.state_dict()) if is_whole else None
    previous = detach(model) if find_bottleneck(model) is not None else None
    try:
        marker = f"{ATTRIBUTE}."
        ours = {key.partition(marker)[2]: value for key, value in tensors.items() if f".{marker}" in f".{key}"}
        if ours:
            bottleneck = InsertedBottleneck()
            bottleneck.load_state_dict(ours)
            attach(model, bottleneck)
        if is_whole:
            with torch.no_grad():
                model.load_state_dict(tensors)
    except BaseException:
        if find_bottleneck(model) is not None:
            detach(model)
        if previous is not None:
            attach(model, previous)
        if previous_state is not None:
            model.load_state_dict(previous_state)
        raise
