"""Learns what a codec needs to know of its model by sending noise through it."""

import contextlib
import math
from typing import Any

import torch
from torch import Tensor, nn

from .geometry import INPUT_ERRORS, Trial
from .model import LatentModel, Transform
from .passes import Mirror, Replay

# An input takes the memory of so many of its largest activations, and of so many bytes for each value of its latent.
_LIVE_TENSORS = 5
_BYTES_PER_ELEMENT = 80


def try_input(model: LatentModel, layers: nn.Module, like: Tensor, x: Tensor) -> Trial:
    """Send an input through a model and back, and note what its ``layers`` took."""
    x = x.to(like)
    mirror = Mirror(model.has_hyperprior)
    output_bytes = [x.nbytes]

    def note_size(layer: nn.Module, args: Any, output: Any) -> None:
        if isinstance(output, Tensor):
            output_bytes.append(output.nbytes)

    with contextlib.ExitStack() as hooks:
        for layer in layers.modules():
            if not isinstance(layer, torch.jit.ScriptModule):  # It takes no hooks.
                hooks.enter_context(layer.register_forward_hook(note_size))
        layout = model.write_latents(mirror, x)
        before_decoding = sum(output_bytes)
        decoded = model.read_latents(Replay(mirror.answers), layout)
    if decoded.shape != x.shape:
        raise RuntimeError(f"an input of {tuple(x.shape)} came back as {tuple(decoded.shape)}")
    shapes = mirror.main_shapes
    memory = _LIVE_TENSORS * max(output_bytes) + _BYTES_PER_ELEMENT * max(map(math.prod, shapes))
    return Trial(
        layout=layout,
        channels=tuple(shape[1] for shape in shapes),
        grid=tuple(map(min, zip(*(shape[2:] for shape in shapes), strict=True))),
        bytes_per_pixel=memory / x[0, 0].numel(),
        graph_bytes_per_pixel=(memory + sum(output_bytes) - before_decoding) / x[0, 0].numel(),
    )


def channels_last_if_possible(decoder: Transform, latent: Tensor) -> Tensor:
    """Run a decoder in the layout in which convolutions are a quarter faster, unless it counts on the other."""
    if latent.dim() == 4:
        with contextlib.suppress(*INPUT_ERRORS):
            return decoder(latent.clone(memory_format=torch.channels_last))
    return decoder(latent.clone())
