"""The parts of a codec's model between one latent and the next, as modules that an exporter can follow."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor, nn

from torch_gibq.codecs.codec import LatentCodec
from torch_gibq.coding.files.geometry import Geometry


class Call(NamedTuple):
    """What a model handed to a pass. A side latent has the number of its density, and a main one has scales."""

    latent: Tensor
    density: int | None
    scales: Tensor | None = None
    means: Tensor | None = None

    @property
    def prior(self) -> tuple[Tensor, ...]:
        return tuple(each.expand(self.latent.shape) for each in (self.scales, self.means) if each is not None)


class Recorder:
    """A pass that answers with the given latents, or else with the model's own, and notes each call."""

    def __init__(self, answers: Sequence[Tensor] = ()) -> None:
        self.calls: list[Call] = []
        self._answers = answers

    def side(self, index: int, z: Any, size: Sequence[int]) -> Tensor:
        return self._answer(Call(z, index))

    def main(self, y: Any, scales: Tensor, means: Tensor | None) -> Tensor:
        return self._answer(Call(y, None, scales, means))

    def _answer(self, call: Call) -> Tensor:
        answer = self._answers[len(self.calls)] if self._answers else call.latent
        self.calls.append(call._replace(latent=answer if call.latent is None else call.latent.clone()))
        return answer.clone()  # The model may work in place.


class LatentsGraph(nn.Module):
    """Gives all latents of a padded input."""

    def __init__(self, codec: LatentCodec) -> None:
        super().__init__()
        self.codec = codec

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        [x] = inputs
        recorder = Recorder()
        self.codec.write_latents(recorder, x)
        return tuple(call.latent for call in recorder.calls)


class ReadingGraph(nn.Module):
    """Given some decoded latents, it gives the scales and the means of the next one, or given all, the output.

    Args:
        shapes: The geometry whose layout is the shape of each latent.
    """

    def __init__(self, codec: LatentCodec, shapes: Geometry) -> None:
        super().__init__()
        self.codec = codec
        self._shapes = shapes

    def forward(self, *decoded: Tensor) -> tuple[Tensor, ...]:
        tiles = self._tiles_of(decoded)
        later = [decoded[0].new_zeros(shape) for shape in self._shapes.at_tiles(tiles).layout[len(decoded) :]]
        recorder = Recorder([*decoded, *later])
        # A prior needs no output, so the decoder is not traced for it.
        decoder = (lambda latent, *side: latent) if later and self.codec.transforms.decoder else None
        output = self.codec.read_latents(recorder, self.codec.geometry.at_tiles(tiles).layout, decoder)
        return recorder.calls[len(decoded)].prior if later else (output,)

    def _tiles_of(self, decoded: Sequence[Tensor]) -> list[Any]:
        """Read the number of tiles along each axis off a latent that grows with it."""
        first, *longer = (trial.layout for trial in self._shapes.trials)
        tiles = []
        for dim, other in enumerate(longer, 2):
            growing = [index for index in range(len(decoded)) if other[index][dim] > first[index][dim]]
            if not growing:
                raise ValueError("its scales do not follow from its latents")
            index = growing[0]
            growth = other[index][dim] - first[index][dim]
            tiles.append(self._shapes.base + (decoded[index].shape[dim] - first[index][dim]) // growth)
        return tiles
