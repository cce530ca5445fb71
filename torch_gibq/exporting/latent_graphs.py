"""The parts of a codec's model between one latent and the next, as modules that an exporter can follow."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from torch_gibq.codecs.codec import LatentCodec
from torch_gibq.coding.files.geometry import Geometry
from torch_gibq.coding.files.passes import Recorder


class LatentsGraph(nn.Module):
    """Gives all latents of a padded input."""

    def __init__(self, codec: LatentCodec) -> None:
        super().__init__()
        self.codec = codec

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        [x] = inputs
        recorder = Recorder()
        self.codec.write_latents(recorder, x)
        return tuple(latent.values for latent in recorder.latents)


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
        return recorder.latents[len(decoded)].prior if later else (output,)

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
