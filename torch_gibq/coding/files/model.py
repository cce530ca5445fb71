"""What a codec asks of a model: that it hands each of its latents to a pass, and goes on with what comes back.

    input -> encoder -> latent -> pass -> decoded latent -> decoder -> output
                                   |
                                payloads

So the codec knows no architecture. Between two calls of the pass, a model may compute whatever it likes from the
latents that it has got back, such as the scales of the next one.
"""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from torch_gibq._arrays import Array
from torch_gibq._plain_checks import check_amount, check_count

MOST_CHANNELS = 1024
MOST_SAMPLE_RATE = 1 << 20
_LARGEST_TILE = {1: 1 << 20, 2: 1 << 22}

Transform = Callable[..., Array]
"""It takes an input or a latent. A decoder may take side information too."""


class Pass(Protocol):
    """Writes or reads the latents of one input, in the order in which the model asks. A reader is given no latent."""

    def side(self, index: int, z: Array | None, size: Sequence[int]) -> Array:
        """Code a latent with the model's ``index``-th fixed density, and return what the receiver gets."""

    def main(self, y: Array | None, scales: Array, means: Array | None) -> Array:
        """Code a latent with predicted scales, and return what the receiver gets."""


class Transforms(NamedTuple):
    """The parts of a model that come before and after all of its passes."""

    encoder: Transform | None
    decoder: Transform | None


class LatentModel(abc.ABC):
    """What an adapter implements. The codec calls it in full precision."""

    has_side_latents = False
    """Whether its latents with fixed densities serve other ones, as in a hyperprior. If not, they are the main ones."""

    @property
    @abc.abstractmethod
    def transforms(self) -> Transforms:
        """Either is ``None`` if the model cannot run it alone. A search needs both."""

    @abc.abstractmethod
    def write_latents(self, current: Pass, x: Array, latent: Array | None = None) -> Any:
        """Hand the latents of a padded input to a pass. ``latent`` takes the place of the encoder's output.

        Returns:
            The *layout*, which is all that :meth:`read_latents` must know of the input. It is made of lists, tuples
            and dicts of whole numbers, each of which grows in step with the input's sides.
        """

    @abc.abstractmethod
    def read_latents(self, current: Pass, layout: Any, decoder: Transform | None = None) -> Array:
        """Ask a pass for the latents, and return the padded output. ``decoder`` takes the place of the model's own."""


class Form(NamedTuple):
    """What the inputs of a codec are like. A saved codec holds it."""

    channels: int
    axes: int
    """2 for images, and 1 for sequences."""
    peak: float | None = None
    """The largest magnitude that calibration saw. It is ``None`` for pixels, which lie from 0 to 1."""
    stride: int | None = None
    """By default it is found by running the model."""
    tile: Sequence[int] | None = None
    """For a model that takes only one size, that size."""
    sample_rate: int | None = None
    """For audio, in hertz."""


def read_form(values: Sequence[Any]) -> Form:
    """Return the form that a saved codec lists, or raise ``ValueError`` if it would take much memory to try."""
    form = Form(*values)
    check_count("channels", form.channels, most=MOST_CHANNELS)
    check_count("axes", form.axes, most=2)
    if form.peak is not None:
        check_amount("peak", form.peak)
    if form.sample_rate is not None:
        check_count("sample_rate", form.sample_rate, most=MOST_SAMPLE_RATE)
    sides: Sequence[Any] = form.tile or [form.stride] * form.axes
    for side in (form.stride, *sides):
        check_count("a stride", side)
    if len(sides) != form.axes or form.channels * math.prod(sides) > _LARGEST_TILE[form.axes]:
        raise ValueError(f"the model's smallest input, {form.channels} channels of {tuple(sides)}, is too large.")
    return form._replace(tile=tuple(form.tile) if form.tile else None)
