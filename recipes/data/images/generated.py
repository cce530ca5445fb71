"""Generated pictures of digits, for runs that must not download anything."""

import torch
from torch import Tensor
from torch.nn import functional

SIDE = 32

_FONT = """
###  .#.  ###  ###  #.#  ###  ###  ###  ###  ###
#.#  ##.  ..#  ..#  #.#  #..  #..  ..#  #.#  #.#
#.#  .#.  ###  .##  ###  ###  ###  .#.  ###  ###
#.#  .#.  #..  ..#  ..#  ..#  #.#  .#.  #.#  ..#
###  ###  ###  ###  ..#  ###  ###  .#.  ###  ###
"""
_NOISE = 0.15


def generate_digits(count: int, seed: int) -> tuple[Tensor, Tensor]:
    """Noisy colour images, ``[count, 3, 32, 32]`` from 0 to 1, of a tilted and shifted digit; and the digits."""
    random = torch.Generator().manual_seed(seed)

    def uniform(low: float, high: float, *shape: int) -> Tensor:
        return low + (high - low) * torch.rand(count, *shape, generator=random)

    digits = torch.randint(10, (count,), generator=random)
    angle = uniform(-0.35, 0.35)
    zoom = uniform(1.0, 1.4)
    cos = zoom * angle.cos()
    sin = zoom * angle.sin()
    pose = torch.stack([cos, -sin, uniform(-0.25, 0.25), sin, cos, uniform(-0.25, 0.25)], 1).view(count, 2, 3)
    grid = functional.affine_grid(pose, [count, 1, SIDE, SIDE], align_corners=False)
    ink = functional.grid_sample(_glyphs()[digits], grid, align_corners=False)
    background = functional.interpolate(uniform(0.0, 0.5, 3, 4, 4), SIDE, mode="bilinear")
    images = background.lerp(uniform(0.5, 1.0, 3, 1, 1), ink)
    return (images + _NOISE * torch.randn(images.shape, generator=random)).clamp(0, 1), digits


def _glyphs() -> Tensor:
    """The ten digits, ``[10, 1, 14, 14]``, each centred on its square."""
    cells = [[[cell == "#" for cell in glyph] for glyph in line.split()] for line in _FONT.strip().splitlines()]
    glyphs = torch.tensor(cells).float().transpose(0, 1)[:, None]
    return functional.interpolate(functional.pad(glyphs, (2, 2, 1, 1)), scale_factor=2)
