"""Lets any torch_gibq quantizer take the place of CompressAI's entropy bottleneck or of a latent codec."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from compressai.entropy_models import EntropyBottleneck, EntropyModel
from compressai.latent_codecs import ChannelGroupsLatentCodec, LatentCodec
from torch import Tensor, nn

from torch_gibq.coding.range_coder import ENDING_BITS
from torch_gibq.functional.gradients import straight_through
from torch_gibq.layers.quantizer import Quantized, Quantizer, check_quantizer_of_features
from torch_gibq.running.models import evaluating

from .tracking import DriftTracker

_LATER_GROUP = "follows_other_groups"


def even_likelihoods(bits: Tensor, like: Tensor) -> Tensor:
    """Spread each sample's bits over its elements, since one probability for a whole sample would underflow."""
    likelihoods = torch.exp2(-bits / max(1, math.prod(like.shape[1:])))
    return likelihoods.view(-1, *[1] * (like.dim() - 1)).expand_as(like)


class QuantizerBottleneck(EntropyBottleneck):
    """Stands in for ``EntropyBottleneck``, and holds its quantizer's bit budget while the model trains.

    Call ``gibq.calibrate(model, batches)`` once, then train as usual. Train-mode forward passes keep a bounded
    sample of the latents, and ``model.aux_loss()`` refits the quantizer to it now and then, so all ranks must
    call that in each step. The tables are always part of the checkpoint, and ``update()`` changes nothing.

    Args:
        quantizer: Built with ``dim=1``. Its ``bits`` are those of one training crop.

    Example:
        >>> from torch_gibq import RateAllocatedECDQ, calibrate
        >>> y = torch.randn(64, 8, 4, 4)
        >>> bottleneck = calibrate(QuantizerBottleneck(RateAllocatedECDQ(8, 200, dim=1)), y).eval()
        >>> torch.equal(bottleneck.decompress(bottleneck.compress(y), (4, 4)), bottleneck(y)[0])
        True
    """

    def __init__(self, quantizer: Quantizer) -> None:
        check_quantizer_of_features(quantizer)
        if quantizer.dim != 1:
            raise ValueError(
                f"CompressAI has its channels on dimension 1, but the quantizer has dim={quantizer.dim}. "
                "Build it with dim=1."
            )
        # Models find their bottlenecks by type and load its three empty tables; its density is of no use here.
        EntropyModel.__init__(self, likelihood_bound=0)
        self.quantizer = quantizer
        self.channels = quantizer.num_features
        # ``net_aux_optimizer`` fails without a parameter of this name.
        self.quantiles = nn.Parameter(torch.zeros(1))
        self._tracker = DriftTracker(quantizer)
        self.to(quantizer.header.device)

    def forward(self, x: Tensor, training: bool | None = None) -> tuple[Tensor, Tensor]:
        """Return the quantized ``x``, and likelihoods of its shape that multiply to the string's probability.

        A sample's bits are spread evenly over its elements. With a fixed-rate quantizer they carry the gradient
        of its own loss, for which CompressAI's models have no other place. ``training=False`` asks for eval
        mode; train mode cannot be forced.
        """
        if training is False and self.training:
            with evaluating(self):
                return self.forward(x)
        if training and not self.training:
            raise ValueError("training=True cannot override eval mode here. Call train() instead.")
        is_learning = self.training and torch.is_grad_enabled()
        result = self._tracker.quantize(x) if is_learning else self.quantizer.quantize(x)
        return result.values, even_likelihoods(self._string_bits(result) + self._zero(), x)

    def compress(self, x: Tensor) -> list[bytes]:
        """Return one string per sample."""
        return self.quantizer.compress(x)

    def decompress(self, strings: Sequence[bytes], size: Sequence[int]) -> Tensor:
        """Return the eval-mode output. ``size`` holds the dimensions after the channels."""
        return self.quantizer.decompress(strings, size)

    def loss(self) -> Tensor:
        """Return zero. In train mode, first refit the quantizer if that is due."""
        if self.training:
            self._tracker.step()
        return self._zero()

    def update(self, force: bool = False, update_quantiles: bool = False) -> bool:
        """Change nothing, so that a checkpoint decodes the same strings whenever it was saved or updated."""
        return False

    def _string_bits(self, result: Quantized) -> Tensor:
        if not self.quantizer.is_fixed_rate:
            return result.bits + ENDING_BITS * bool(self.quantizer.active_features)
        return straight_through(8 * (result.bits / 8).ceil(), result.bits * result.loss)

    def _zero(self) -> Tensor:
        """Keeps ``quantiles`` in the graph, as DDP and ``backward`` demand."""
        return 0 * self.quantiles.float().sum()

    def _get_medians(self) -> Tensor:
        raise ValueError(
            "this model rounds around the bottleneck's medians, which would not match a torch_gibq quantizer's "
            "strings. Build it with quantizer='noise'; gradients pass straight through already."
        )

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self._tracker.forget()
        super()._load_from_state_dict(*args, **kwargs)


class QuantizerLatentCodec(LatentCodec):
    """A ``LatentCodec`` over a :class:`QuantizerBottleneck`, trained in the same way.

    Under ``HyperpriorLatentCodec`` or ``ChannelGroupsLatentCodec`` it codes what is left of ``y`` after the
    context's prediction. A context with as many channels as ``y`` is that prediction. One with twice as many is
    CompressAI's ``(scales, means)``, of which only the means are used. A later channel group gets a prediction
    from the earlier groups beside the hyperprior's, and adds the two.

    Args:
        quantizer: Built with ``dim=1``.
        entropy_parameters: A network that turns any other context into one of those.
    """

    def __init__(self, quantizer: Quantizer, entropy_parameters: nn.Module | None = None) -> None:
        super().__init__()
        self.entropy_bottleneck = QuantizerBottleneck(quantizer)
        self.entropy_parameters = entropy_parameters

    def find_place_in(self, model: nn.Module) -> None:
        """Note whether earlier channel groups are part of the context. ``calibrate`` calls this."""
        groups = (each.latent_codec for each in model.modules() if isinstance(each, ChannelGroupsLatentCodec))
        is_later = any(codec is self for group in groups for name, codec in group.items() if name != "y0")
        if is_later and getattr(self, "entropy_parameters", None) is None:
            self._mark_as_later_group(True)

    def forward(self, y: Tensor, context: Tensor | None = None) -> dict[str, Any]:
        """Return ``y_hat``, and ``likelihoods`` under the key ``y``."""
        means = self._means(context, y)
        residual, likelihoods = self.entropy_bottleneck(y - means)
        return {"likelihoods": {"y": likelihoods}, "y_hat": residual + means}

    @torch.no_grad()
    def compress(self, y: Tensor, context: Tensor | None = None) -> dict[str, Any]:
        """Return one stream of ``strings``, the ``shape`` of one sample, and ``y_hat``."""
        strings = [self.entropy_bottleneck.compress(y - self._means(context, y))]
        shape = y.shape[1:]  # With its channels, which ``ChannelGroupsLatentCodec`` reads from it.
        return {"strings": strings, "shape": shape, **self.decompress(strings, shape, context)}

    @torch.no_grad()
    def decompress(
        self,
        strings: Sequence[Sequence[bytes]],
        shape: Sequence[int],
        context: Tensor | None = None,
        *,
        y_hat: Tensor | None = None,
    ) -> dict[str, Any]:
        """Return ``y_hat``. The argument of that name is not read; it lets ``decompress(**compress(y))`` work."""
        if len(strings) != 1:
            raise ValueError(f"expected one stream of strings, as compress gives, but got {len(strings)}.")
        channels = self.entropy_bottleneck.channels
        if tuple(shape[:1]) != (channels,):
            raise ValueError(f"shape must begin with the {channels} channels, as compress gives it, but is {shape}.")
        residual = self.entropy_bottleneck.decompress(strings[0], shape[1:])
        return {"y_hat": residual + self._means(context, residual)}

    def _means(self, context: Tensor | None, y: Tensor) -> Tensor | float:
        if context is None:
            return 0.0
        network = getattr(self, "entropy_parameters", None)  # Old pickles lack it.
        if network is not None:
            context = network(context)
        channels = y.shape[1]
        if context.shape not in (y.shape, (len(y), 2 * channels, *y.shape[2:])):
            raise ValueError(
                f"the context must have the latent's shape, {tuple(y.shape)}, or twice its channels, but has "
                f"{tuple(context.shape)}. Change the last layer of h_s, or pass entropy_parameters."
            )
        if _LATER_GROUP in self._buffers:
            return context.unflatten(1, (-1, channels)).sum(1)
        return context[:, -channels:]

    def _mark_as_later_group(self, is_later: bool) -> None:
        """The mark is a key of the checkpoint, so one without it decodes as it always did."""
        self._buffers.pop(_LATER_GROUP, None)
        if is_later:
            self.register_buffer(_LATER_GROUP, self.entropy_bottleneck.quantiles.detach().new_ones(()))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        if any(key.startswith(prefix) for key in state_dict):
            self._mark_as_later_group(prefix + _LATER_GROUP in state_dict)
        super()._load_from_state_dict(state_dict, prefix, *arguments)
