"""Reads an image classifier: its architecture by name from torchvision or timm, and its weights."""

import difflib
import importlib.util
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import safetensors.torch
import torchvision
from torch import Tensor, nn

from torch_gibq._files import SAFETENSORS
from torch_gibq.formats.files import read_torch_file
from torch_gibq.recipes.data.images.batches import Preprocessing
from torch_gibq.surgery.inserting.attachment import ATTRIBUTE

PRETRAINED = "pretrained"
RANDOM = "random"

_TIMM = "timm/"
_IMAGENET_CLASSES = 1000
_STATE_KEYS = ("state_dict", "model_state_dict", "model")


class Classifier:
    """A network in eval mode, with the preprocessing of its published weights.

    Args:
        name: Of a torchvision model, or ``timm/`` and that of a timm model.
        weights: ``"pretrained"``, ``"random"``, or a safetensors or ``torch.save`` file of any number of classes.

    Attributes:
        classes: The number of outputs; 0 for a backbone that was published without a head.
        heads: The layers that give the outputs.
    """

    def __init__(self, name: str, weights: str) -> None:
        path = None if weights in (PRETRAINED, RANDOM) else Path(weights).expanduser()
        state = None if path is None else _read_state(path)
        build = _from_timm if name.startswith(_TIMM) else _from_torchvision
        self.network, self.preprocessing, self.classes = build(name.removeprefix(_TIMM), weights == PRETRAINED)
        self.network.eval()
        width = self.classes or _IMAGENET_CLASSES
        self.heads = {
            key: layer
            for key, layer in self.network.named_modules()
            if isinstance(layer, nn.Linear | nn.Conv2d) and len(layer.weight) == width
        }
        if state is not None:
            self._load(state, f"{path} does not fit {name}")

    def reset_head(self, classes: int) -> None:
        """Give the network new, untrained outputs."""
        for layer in self.heads.values():
            layer.weight = nn.Parameter(layer.weight.new_empty(classes, *layer.weight.shape[1:]))
            if layer.bias is not None:
                layer.bias = nn.Parameter(layer.bias.new_empty(classes))
            setattr(layer, "out_features" if isinstance(layer, nn.Linear) else "out_channels", classes)
            layer.reset_parameters()
        self.classes = classes

    def on_pixels(self) -> nn.Module:
        """Return the frozen network behind its normalisation, so that it takes images from 0 to 1."""
        normalize = torchvision.transforms.Normalize(self.preprocessing.mean, self.preprocessing.std)
        return nn.Sequential(normalize, self.network).requires_grad_(False).eval()

    def outputs_for(self, classes: Sequence[str]) -> Sequence[int] | None:
        """The output that stands for each of a dataset's classes, if they match."""
        if len(classes) == self.classes:
            return range(self.classes)
        is_imagenet = self.classes == _IMAGENET_CLASSES and all(re.fullmatch(r"n\d{8}", name) for name in classes)
        if not (classes and is_imagenet and importlib.util.find_spec("timm")):
            return None
        from timm.data import ImageNetInfo

        outputs = {name: index for index, name in enumerate(ImageNetInfo().label_names())}
        return [outputs[name] for name in classes] if outputs.keys() >= set(classes) else None

    def _load(self, state: dict[str, Tensor], complaint: str) -> None:
        # Wrappers such as DDP, torch.compile and a LightningModule put their own names in front.
        first = next(iter(self.network.state_dict()))
        prefixes = [key.removesuffix(first) for key in state if f".{key}".endswith(f".{first}")]
        prefix = min(prefixes, key=len, default="")
        state = {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}
        for key in self.heads:
            if f"{key}.weight" in state:
                self.reset_head(len(state[f"{key}.weight"]))

        shapes = {key: value.shape for key, value in self.network.state_dict().items()}
        faults = {
            "missing": [key for key in shapes if key not in state and not key.endswith("num_batches_tracked")],
            "unknown": [key for key in state if key not in shapes],
            "of another shape": [key for key in state if shapes.get(key, state[key].shape) != state[key].shape],
        }
        if found := [f"{len(keys)} {fault}, such as {keys[0]}" for fault, keys in faults.items() if keys]:
            raise ValueError(f"{complaint}. Its tensors: {'; '.join(found)}. Name its architecture with --model.")
        self.network.load_state_dict(state, strict=False)


def _from_torchvision(name: str, pretrained: bool) -> tuple[nn.Module, Preprocessing, int]:
    known = torchvision.models.list_models(torchvision.models)
    if name not in known:
        raise ValueError(
            f"torchvision has no classifier {name!r}. The nearest names are {_nearest(name, known)}. "
            f"For a timm model, write {_TIMM}{name}."
        )
    published = torchvision.models.get_model_weights(name).DEFAULT
    try:
        network = torchvision.models.get_model(name, weights=published if pretrained else None)
    except OSError as error:
        raise _download_error(name, error) from error
    steps = published.transforms()
    preprocessing = Preprocessing(
        steps.crop_size[0], steps.resize_size[0], steps.interpolation.value, steps.mean, steps.std
    )
    return network, preprocessing, len(published.meta["categories"])


def _from_timm(name: str, pretrained: bool) -> tuple[nn.Module, Preprocessing, int]:
    if importlib.util.find_spec("timm") is None:
        raise ValueError(f"{_TIMM}{name} needs timm, which is not installed. Run: pip install timm")
    import timm

    with_weights = timm.list_pretrained()
    known = {*with_weights, *timm.list_models()}
    if name not in known:
        raise ValueError(f"timm has no model {name!r}. The nearest names are {_nearest(name, sorted(known))}.")
    try:
        network: Any = timm.create_model(name, pretrained=pretrained)
    except (OSError, RuntimeError) as error:
        raise _download_error(_TIMM + name, error) from error
    classes = network.num_classes
    config = timm.data.resolve_model_data_config(network)
    if classes == 0:
        network.reset_classifier(_IMAGENET_CLASSES)  # So that there is a layer to resize.
    size = config["input_size"][-1]
    resize = int(size / config["crop_pct"])
    return network, Preprocessing(size, resize, config["interpolation"], config["mean"], config["std"]), classes


def _read_state(path: Path) -> dict[str, Tensor]:
    if not path.is_file():
        raise ValueError(f"there is no weights file {path}. --weights takes a file, {PRETRAINED} or {RANDOM}.")
    try:
        state: Any = safetensors.torch.load_file(path) if SAFETENSORS.recognises(path) else read_torch_file(path)
    except (ValueError, safetensors.SafetensorError) as error:
        raise ValueError(
            f"{path} is cut off, is no weights file, or holds objects other than tensors, which could run code. "
            "Write it with torch.save(model.state_dict(), path)."
        ) from error
    if isinstance(state, Mapping):
        state = next((state[key] for key in _STATE_KEYS if isinstance(state.get(key), Mapping)), state)
    if not (isinstance(state, Mapping) and any(isinstance(value, Tensor) for value in state.values())):
        raise ValueError(f"{path} holds no state_dict, neither itself nor under {', '.join(_STATE_KEYS)}.")
    if any(ATTRIBUTE in str(key) for key in state):
        raise ValueError(f"{path} already has a bottleneck; gibq.load reads it. Give the weights from before.")
    return {str(key): value for key, value in state.items() if isinstance(value, Tensor)}


def _nearest(name: str, known: Sequence[str]) -> str:
    return ", ".join(difflib.get_close_matches(name, known, cutoff=0))


def _download_error(name: str, error: Exception) -> ValueError:
    return ValueError(f"cannot get the pretrained weights of {name} ({error}). Give a file with --weights.")
