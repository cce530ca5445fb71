"""An encoder and a decoder that know nothing of quantization, as a model for a codec."""

import math
from collections.abc import Sequence
from typing import Any

from einops import rearrange
from torch import Tensor, nn

from torch_gibq.running.models import unwrap

from .probing import INPUT_ERRORS, STRIDES

# To and from a batch of tiles, for one and two axes.
_CUT = {1: "1 c (x w) -> x c w", 2: "1 c (y h) (x w) -> (y x) c h w"}
_JOIN = {1: "x c w -> 1 c (x w)", 2: "(y x) c h w -> 1 c (y h) (x w)"}
_MOST_HOPS_IN_A_STRIDE = 64


class Autoencoder(nn.Module):
    """Its latent is (1, channels, positions...), with as many position dimensions as the input.

    Attributes:
        tile: If the networks take only one size, inputs are cut to that. Each tile's latent is then one position.
    """

    def __init__(self, encoder: Any, decoder: Any) -> None:
        super().__init__()
        for name, network in {"encoder": encoder, "decoder": decoder}.items():
            if not callable(network):
                raise ValueError(f"{name} must be a module or a function, but is a {type(network).__name__}.")
            setattr(self, name, unwrap(network) if isinstance(network, nn.Module) else network)
        # A method's weights lie in its module.
        owners = (getattr(network, "__self__", None) for network in (encoder, decoder))
        self.owners = nn.ModuleList(dict.fromkeys(each for each in owners if isinstance(each, nn.Module)))
        self.tile: Sequence[int] | None = None
        self._tile_latent: Sequence[int] = ()

    def use_tiles(self, example: Tensor | None) -> None:
        """Work on tiles like ``example``, or with ``None`` on whole inputs."""
        self.tile = None if example is None else tuple(example.shape[2:])
        self._tile_latent = () if example is None else tuple(self._run("encoder", example).shape[1:])

    def encode(self, x: Tensor) -> Tensor:
        if self.tile is None:
            return self._run("encoder", x)
        counts = [size // side for size, side in zip(x.shape[2:], self.tile, strict=True)]
        tiles = rearrange(x, _CUT[len(counts)], **_named(counts))
        return self._run("encoder", tiles).reshape(*counts, -1).movedim(-1, 0)[None]

    def decode(self, latent: Tensor) -> Tensor:
        if self.tile is None:
            return self._run("decoder", latent)
        counts = latent.shape[2:]
        tiles = self._run("decoder", latent[0].movedim(0, -1).reshape(math.prod(counts), *self._tile_latent))
        return rearrange(tiles.reshape(len(tiles), -1, *self.tile), _JOIN[len(counts)], **_named(counts))

    def likely_strides(self, example: Tensor) -> list[int]:
        """Return multiples of what the decoder makes of one more position, or if that fails, the usual strides."""
        try:
            latent = self.encode(example)
            shorter, longer = (self.decode(latent[..., :1].expand(*latent.shape[:-1], n).clone()) for n in (8, 9))
        except INPUT_ERRORS:
            return STRIDES
        hop = longer.shape[-1] - shorter.shape[-1]
        return [hop << power for power in range(_MOST_HOPS_IN_A_STRIDE.bit_length())] if hop > 0 else STRIDES

    def _run(self, name: str, x: Tensor) -> Tensor:
        output = getattr(self, name)(x.clone())  # It may work in place.
        if not isinstance(output, Tensor) or not output.is_floating_point():
            found = output.dtype if isinstance(output, Tensor) else f"a {type(output).__name__}"
            raise ValueError(f"the {name} must return one tensor of floats, but gave {found}. Wrap it in a module.")
        return output


def _named(counts: Sequence[int]) -> dict[str, int]:
    return dict(zip("yx"[-len(counts) :], counts, strict=True))
