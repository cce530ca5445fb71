"""Learns what a codec needs to know of its model by sending noise through it."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_gibq.coding.files.geometry import Geometry, Trial
from torch_gibq.coding.files.model import LatentModel, Transform
from torch_gibq.coding.files.passes import Latent, Recorder, Replay

STRIDES = sorted(odd << power for odd in (1, 3, 5, 7, 9) for power in range(10) if odd << power <= 512)
INPUT_ERRORS = (RuntimeError, AssertionError, LookupError, TypeError)
"""What a model raises on an input that does not suit it."""
_TRIAL_SIDE = 64
_TRIAL_FRAMES = 16
_LONGEST_TRIAL = 1 << 15
"""In samples, unless that is under two tiles."""
# An input takes the memory of so many of its largest activations, and of so many bytes for each value of its latent.
_LIVE_TENSORS = 5
_BYTES_PER_ELEMENT = 80


class UnsuitedSizesError(ValueError):
    """The model did not give inputs of several sizes back in their sizes."""


def noise(channels: int, size: Sequence[int]) -> Tensor:
    return torch.rand(1, channels, *size, generator=torch.Generator().manual_seed(0), device="cpu")


def trial_input(geometry: Geometry) -> Tensor:
    """Return a small input of noise that the model is known to take."""
    return noise(geometry.channels, [geometry.base * stride for stride in geometry.strides])


def find_geometry(try_input: Callable[[Tensor], Trial], channels: int, choices: Sequence[tuple[int, ...]]) -> Geometry:
    """Take the first strides that work. ``try_input`` raises an error unless the input comes back in its size."""
    failure: Exception | None = None
    for strides in choices:
        try:
            return _geometry_with(try_input, channels, strides)
        except INPUT_ERRORS as error:
            failure = error
    inputs = "still images" if len(choices[0]) == 2 else "sequences"
    sides = "height, width" if len(choices[0]) == 2 else "length"
    raise UnsuitedSizesError(
        f"the model does not code {inputs} of (batch, {channels} channels, {sides}), whose sides are "
        f"multiples of any stride up to {max(choices[-1])}. The last error was: {failure}"
    ) from failure


def _geometry_with(try_input: Callable[[Tensor], Trial], channels: int, strides: tuple[int, ...]) -> Geometry:
    def try_tiles(tiles: Sequence[int]) -> Trial:
        return try_input(noise(channels, [count * stride for count, stride in zip(tiles, strides, strict=True)]))

    axes = len(strides)
    base = math.ceil(_TRIAL_SIDE / min(strides))
    if axes == 1:
        base = max(base, min(_TRIAL_FRAMES, _LONGEST_TRIAL // strides[0]), 2)
    longer = [try_tiles([base + (axis == longest) for axis in range(axes)]) for longest in range(axes)]
    trials = (try_tiles([base] * axes), *longer)
    if len({trial.channels for trial in trials}) > 1:
        raise RuntimeError("the latent's dimension 1 grows with the input, so it holds no channels")
    for tiles in range(1, base):
        with contextlib.suppress(*INPUT_ERRORS, ValueError):  # A normalisation may refuse a single position.
            try_tiles([tiles] * axes)
            return Geometry(channels, strides, tiles, base, trials)
    return Geometry(channels, strides, base, base, trials)


def try_input(model: LatentModel, layers: nn.Module, like: Tensor, x: Tensor) -> Trial:
    """Send an input through a model and back, and note what its ``layers`` took."""
    x = x.to(like)
    recorder = Recorder()
    output_bytes = [x.nbytes]

    def note_size(layer: nn.Module, args: Any, output: Any) -> None:
        if isinstance(output, Tensor):
            output_bytes.append(output.nbytes)

    with contextlib.ExitStack() as hooks:
        for layer in layers.modules():
            if not isinstance(layer, torch.jit.ScriptModule):  # It takes no hooks.
                hooks.enter_context(layer.register_forward_hook(note_size))
        layout = model.write_latents(recorder, x)
        shapes = _main_shapes(recorder.latents, model.has_side_latents)
        before_decoding = sum(output_bytes)
        decoded = model.read_latents(Replay(latent.values for latent in recorder.latents), layout)
    if decoded.shape != x.shape:
        raise RuntimeError(f"an input of {tuple(x.shape)} came back as {tuple(decoded.shape)}")
    memory = _LIVE_TENSORS * max(output_bytes) + _BYTES_PER_ELEMENT * max(map(math.prod, shapes))
    return Trial(
        layout=layout,
        channels=tuple(shape[1] for shape in shapes),
        grid=tuple(map(min, zip(*(shape[2:] for shape in shapes), strict=True))),
        bytes_per_pixel=memory / x[0, 0].numel(),
        graph_bytes_per_pixel=(memory + sum(output_bytes) - before_decoding) / x[0, 0].numel(),
    )


def _main_shapes(latents: Sequence[Latent], has_side_latents: bool) -> list[torch.Size]:
    for values, _, scales, _ in latents:
        if scales is not None and values.shape != scales.shape:  # A hyperprior does that at an unsuitable size.
            raise RuntimeError(f"a latent of {tuple(values.shape)} got scales of {tuple(scales.shape)}")
    return [latent.values.shape for latent in latents if latent.density is None or not has_side_latents]


def channels_last_if_possible(decoder: Transform, latent: Tensor) -> Tensor:
    """Run a decoder in the layout in which convolutions are a quarter faster, unless it counts on the other."""
    if latent.dim() == 4:
        with contextlib.suppress(*INPUT_ERRORS):
            return decoder(latent.clone(memory_format=torch.channels_last))
    return decoder(latent.clone())
