"""Reads whatever users pass as images."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from torch_gibq._checks import is_array

_DARKEST, _BRIGHTEST = -0.5, 1.5
"""Resizing overshoots a little. Images of 0 to 255, and standardized ones, lie far beyond."""


def each_image(images: Any) -> Iterator[Tensor]:
    """Yield (1, channels, height, width) for each image of a batch, of a list, or of a loader that may give labels."""
    if is_array(images):
        batch = torch.as_tensor(images)
        if batch.dim() not in (3, 4) or not all(batch.shape[-3:]):
            raise ValueError(f"expected images as (batch, channels, height, width), but got {tuple(batch.shape)}.")
        yield from map(_checked, batch[None, None] if batch.dim() == 3 else batch[:, None])
    elif isinstance(images, Iterable) and not isinstance(images, str | bytes):
        for part in images:
            is_labelled = isinstance(part, tuple | list) and len(part) == 2 and getattr(part[1], "ndim", 0) < 3
            yield from each_image(part[0] if is_labelled else part)
    else:
        raise ValueError(f"expected images as tensors from 0 to 1, but got a {type(images).__name__}.")


def _checked(image: Tensor) -> Tensor:
    image = image / 255 if image.dtype == torch.uint8 else image.detach()
    darkest, brightest = map(float, image.aminmax())
    if not _DARKEST <= darkest <= brightest <= _BRIGHTEST:
        raise ValueError(f"images must hold values from 0 to 1, or uint8, but one has {darkest:g} to {brightest:g}.")
    return image
