"""What a codec asks of a model: that it hands each of its latents to a pass, and goes on with what comes back.

    image -> encoder -> latent -> pass -> decoded latent -> decoder -> image
                                   |
                                payloads

So the codec knows no architecture. Between two calls of the pass, a model may compute whatever it likes from the
latents that it has got back, such as the scales of the next one.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from torch import Tensor

Transform = Callable[[Tensor], Tensor]


class Pass(Protocol):
    """Writes or reads the latents of one image, in the order in which the model asks. A reader is given no latent."""

    def side(self, index: int, z: Tensor | None, size: Sequence[int]) -> Tensor:
        """Code a latent with the model's ``index``-th fixed density, and return what the receiver gets."""

    def main(self, y: Tensor | None, scales: Tensor, means: Tensor | None) -> Tensor:
        """Code a latent with predicted scales, and return what the receiver gets."""


class Transforms(NamedTuple):
    """The parts of a model that come before and after all of its passes."""

    encoder: Transform | None
    decoder: Transform | None


class LatentModel(abc.ABC):
    """The three things that an adapter implements. It runs its model under ``full_precision`` and without gradients."""

    @property
    @abc.abstractmethod
    def transforms(self) -> Transforms:
        """Either is ``None`` if the model cannot run it alone. A task needs both."""

    @abc.abstractmethod
    def write_latents(self, current: Pass, image: Tensor, latent: Tensor | None = None) -> Any:
        """Hand the latents of a padded image to a pass. ``latent`` takes the place of the encoder's output.

        Returns:
            The *layout*, which is all that :meth:`read_latents` must know of the image. It is made of lists, tuples
            and dicts of whole numbers, each of which grows in step with the image's height and width.
        """

    @abc.abstractmethod
    def read_latents(self, current: Pass, layout: Any, decoder: Transform | None = None) -> Tensor:
        """Ask a pass for the latents, and return the padded image. ``decoder`` takes the place of the model's own."""
