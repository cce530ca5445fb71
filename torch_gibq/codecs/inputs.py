"""Reads whatever users pass as images."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_gibq._checks import as_array, is_array

# Resizing overshoots a little. Images of 0 to 255, and standardized ones, lie far beyond.
_DARKEST = -0.5
_BRIGHTEST = 1.5
_WHITE = {torch.uint8: 255, torch.uint16: 65535}


def each_image(images: Any) -> Iterator[Tensor]:
    """Yield (1, channels, height, width) for each image of a batch, of a list, or of a loader that may give labels."""
    if is_array(images):
        array = as_array(images, "an image")
        if array.ndim not in (3, 4) or not all(array.shape[-3:]):
            raise ValueError(f"expected images as (batch, channels, height, width), but got {tuple(array.shape)}.")
        batch = array[None] if array.ndim == 3 else array
        for image in batch:
            yield _from_0_to_1(_as_tensor(image))[None]
    elif isinstance(images, Iterable) and not isinstance(images, str | bytes | Mapping):
        for part in images:
            yield from each_image(part[0] if _is_labelled(part) else part)
    elif hasattr(images, "getbands"):
        raise ValueError("expected images as tensors, but got a PIL image. Use torchvision's pil_to_tensor.")
    else:
        raise ValueError(f"expected images as tensors from 0 to 1, but got a {type(images).__name__}.")


def _is_labelled(part: Any) -> bool:
    return isinstance(part, tuple | list) and len(part) == 2 and getattr(part[1], "ndim", 0) < 3


def _as_tensor(image: Tensor | np.ndarray) -> Tensor:
    if isinstance(image, Tensor):
        return image.detach()
    # torch takes no flipped array, and none in the other byte order, as 16-bit files may give.
    return torch.from_numpy(np.array(image, image.dtype.newbyteorder("="), order="C"))


def _from_0_to_1(image: Tensor) -> Tensor:
    dtype = image.dtype
    if not image.is_floating_point():
        image = image.float() / _WHITE.get(dtype, 1)
    darkest, brightest = map(float, image.aminmax())
    if not _DARKEST <= darkest <= brightest <= _BRIGHTEST:
        raise ValueError(
            f"images must hold values from 0 to 1, or be uint8 or uint16, but one of {dtype} has {darkest:g} to "
            f"{brightest:g}."
        )
    return image
