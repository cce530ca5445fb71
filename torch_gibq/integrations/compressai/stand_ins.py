"""Takes the entropy coding out of a model's own ``compress`` and ``decompress``, which otherwise run unchanged.

The model's entropy layers are replaced by stand-ins that hand each latent to the *pass* under way. So any
arrangement of hyperpriors, channel groups and checkerboards works, and nothing here knows an architecture.
"""

import contextlib
import contextvars
import copy
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from compressai.entropy_models import EntropyBottleneck, EntropyBottleneckVbr, GaussianConditional
from compressai.latent_codecs import ChannelGroupsLatentCodec, LatentCodec
from torch import Tensor, nn

from torch_gibq.codecs.density import Density
from torch_gibq.coding.files.model import Pass

from .bottleneck import QuantizerBottleneck
from .conditional import ScalesAsIndexes, replace_conditionals
from .swapping import scale_bound, swap

_PASS: contextvars.ContextVar[Pass] = contextvars.ContextVar("pass")


@contextlib.contextmanager
def running(current: Pass) -> Iterator[None]:
    token = _PASS.set(current)
    try:
        yield
    finally:
        _PASS.reset(token)


def current_pass() -> Pass:
    current = _PASS.get(None)
    if current is None:
        raise ValueError("this model belongs to an ImageCodec. Call the codec's compress and decompress.")
    return current


class _Decoded(bytes):
    """A string that carries its decoded latent, since senders decode what they have just written."""

    latent: Tensor

    @classmethod
    def of(cls, latent: Tensor) -> list[bytes]:
        string = cls()
        string.latent = latent
        return [string]


class BottleneckStandIn(EntropyBottleneck):
    """It keeps the density's weights, so that the codec's file still holds the whole stock model."""

    def __init__(self, original: EntropyBottleneck, index: int) -> None:
        with torch.random.fork_rng([]):
            super().__init__(original.channels, filters=getattr(original, "filters", ()))
        self.index = index
        theirs = {} if isinstance(original, QuantizerBottleneck) else dict(original.named_parameters())
        for name, weight in self.named_parameters():
            weight.data = theirs.get(name, torch.zeros_like(weight)).detach()

    def compress(self, x: Tensor) -> list[bytes]:
        return _Decoded.of(current_pass().side(self.index, x, x.shape[2:]))

    def decompress(self, strings: Sequence[bytes], size: Sequence[int]) -> Tensor:
        return strings[0].latent if isinstance(strings[0], _Decoded) else current_pass().side(self.index, None, size)


class ConditionalStandIn(ScalesAsIndexes):
    def compress(self, inputs: Tensor, indexes: Tensor, means: Tensor | None = None) -> list[bytes]:
        return _Decoded.of(current_pass().main(inputs, indexes, means))

    def decompress(
        self, strings: Sequence[bytes], indexes: Tensor, dtype: torch.dtype | None = None, means: Tensor | None = None
    ) -> Tensor:
        return strings[0].latent if isinstance(strings[0], _Decoded) else current_pass().main(None, indexes, means)


def install_stand_ins(model: Any) -> list[nn.Module]:
    """Replace the model's entropy layers, and return a coder for the latent of each bottleneck."""
    bottlenecks = [each for each in model.modules() if isinstance(each, EntropyBottleneck)]
    conditionals = [each for each in model.modules() if isinstance(each, GaussianConditional)]
    name = type(model).__name__
    if isinstance(model, LatentCodec):
        raise ValueError(f"{name} codes a latent, and no image. Pass the model that holds it.")
    if any(isinstance(each, EntropyBottleneckVbr) for each in model.modules()):
        raise ValueError(f"{name} has a variable-rate bottleneck, whose density changes with the model's own step.")
    if not (bottlenecks and hasattr(model, "compress") and hasattr(model, "decompress")):
        raise ValueError(
            f"{name} is no CompressAI image model: it needs an EntropyBottleneck, compress and decompress."
        )
    if not conditionals and any(isinstance(each, QuantizerBottleneck) for each in bottlenecks):
        raise ValueError(f"{name} already codes its latent with a torch_gibq quantizer. Use its own compress.")
    coders = [_coder_for(each) for each in bottlenecks]
    swap(model, {each: BottleneckStandIn(each, index) for index, each in enumerate(bottlenecks)})
    replace_conditionals(model, {each: ConditionalStandIn(scale_bound(each)) for each in conditionals})
    for groups in model.modules():
        if isinstance(groups, ChannelGroupsLatentCodec):
            for layer in (*groups.channel_context.values(), getattr(model, "g_s", None)):
                if layer is not None:
                    layer.register_forward_pre_hook(_in_own_precision)
    return coders


def _coder_for(bottleneck: EntropyBottleneck) -> nn.Module:
    if isinstance(bottleneck, QuantizerBottleneck):
        return bottleneck
    exact = copy.deepcopy(bottleneck).cpu().double()

    def cumulative(points: Tensor) -> Tensor:
        return exact._logits_cumulative(points, stop_gradient=True).sigmoid()

    return Density(bottleneck.quantiles.detach()[:, 0, 1], cumulative)


def _in_own_precision(layer: nn.Module, args: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """Channel groups decode into float32, whatever the model's precision."""
    return (args[0].to(next(layer.parameters(), args[0]).dtype), *args[1:])
