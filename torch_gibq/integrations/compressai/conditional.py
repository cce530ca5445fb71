"""Lets a :class:`ConditionalQuantizer` take the place of CompressAI's Gaussian conditional."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from compressai.entropy_models import GaussianConditional
from compressai.latent_codecs import CheckerboardLatentCodec, GaussianConditionalLatentCodec, LatentCodec
from torch import Tensor, nn

from torch_gibq._plain_checks import check_choice
from torch_gibq.coding.range_coder import ENDING_BITS
from torch_gibq.layers.conditional import ConditionalQuantizer

from .bottleneck import even_likelihoods
from .swapping import ROUNDS_ITSELF, UnsupportedModelError, swap


class ScalesAsIndexes(GaussianConditional):
    """A ``GaussianConditional`` without tables. Models hand its indexes straight back, so they are the scales."""

    def __init__(self, scale_bound: float = 0.11) -> None:
        super().__init__(None, scale_bound=scale_bound)

    def build_indexes(self, scales: Tensor) -> Tensor:
        return self.lower_bound_scale(scales)

    def update_scale_table(self, scale_table: Any, force: bool = False) -> bool:
        return False

    def update(self) -> None:
        """There is nothing to update."""

    @property
    def quantized_cdf(self) -> Tensor:
        raise UnsupportedModelError(
            "the model reads CompressAI's coding tables and runs the coder itself. To take another quantizer, it must "
            "call the compress and decompress of its GaussianConditional."
        )


class QuantizerConditional(ScalesAsIndexes):
    """Stands in for ``GaussianConditional``.

    Args:
        quantizer: By default one with a trellis of 32 states.
        scale_bound: Smaller scales are raised to this.
    """

    def __init__(self, quantizer: ConditionalQuantizer | None = None, scale_bound: float = 0.11) -> None:
        super().__init__(scale_bound)
        self.quantizer = ConditionalQuantizer() if quantizer is None else quantizer
        if not isinstance(self.quantizer, ConditionalQuantizer):
            raise ValueError(f"expected a ConditionalQuantizer, but got a {type(quantizer).__name__}.")
        self.to(self.quantizer.header.device)

    def forward(
        self, inputs: Tensor, scales: Tensor, means: Tensor | None = None, training: bool | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the quantized latent, and likelihoods of its shape that multiply to the string's probability."""
        result = self.quantizer.quantize(inputs, self.build_indexes(scales), means)
        return result.values, even_likelihoods(result.bits + ENDING_BITS, inputs)

    def compress(self, inputs: Tensor, indexes: Tensor, means: Tensor | None = None) -> list[bytes]:
        return self.quantizer.compress(inputs, indexes, means)

    def decompress(
        self, strings: Sequence[bytes], indexes: Tensor, dtype: torch.dtype | None = None, means: Tensor | None = None
    ) -> Tensor:
        return self.quantizer.decompress(strings, indexes, means).to(dtype)

    def quantize(self, inputs: Tensor, mode: str, means: Tensor | None = None) -> Tensor:
        raise UnsupportedModelError(f"the model {ROUNDS_ITSELF}")


class ConditionalLatentCodec(LatentCodec):
    """Stands in for ``GaussianConditionalLatentCodec``, also under channel groups.

    Under a checkerboard, call :func:`use_conditional_quantizer` on the model as well.

    Args:
        quantizer, scale_bound: As for :class:`QuantizerConditional`.
        entropy_parameters: A network from the context to the parameters.
        chunks: What the parameters hold along their channels.
    """

    def __init__(
        self,
        quantizer: ConditionalQuantizer | None = None,
        entropy_parameters: nn.Module | None = None,
        chunks: Sequence[str] = ("scales", "means"),
        scale_bound: float = 0.11,
    ) -> None:
        super().__init__()
        check_choice("chunks", tuple(chunks), (("scales",), ("scales", "means"), ("means", "scales")))
        self.gaussian_conditional: Any = QuantizerConditional(quantizer, scale_bound)
        self.entropy_parameters = nn.Identity() if entropy_parameters is None else entropy_parameters
        self.chunks = tuple(chunks)

    @classmethod
    def like(cls, stock: GaussianConditionalLatentCodec, conditional: Any) -> "ConditionalLatentCodec":
        codec = cls(None, stock.entropy_parameters, stock.chunks)
        codec.gaussian_conditional = conditional
        return codec.train(stock.training)

    def forward(self, y: Tensor, ctx_params: Tensor) -> dict[str, Any]:
        y_hat, likelihoods = self.gaussian_conditional(y, *self._split(self.entropy_parameters(ctx_params)))
        return {"likelihoods": {"y": likelihoods}, "y_hat": y_hat}

    def compress(self, y: Tensor, ctx_params: Tensor) -> dict[str, Any]:
        scales, means = self._split(self.entropy_parameters(ctx_params))
        scales = self.gaussian_conditional.build_indexes(scales)
        strings = self.gaussian_conditional.compress(y, scales, means)
        y_hat = self.gaussian_conditional.decompress(strings, scales, means=means)
        # The shape has its channels, which ``ChannelGroupsLatentCodec`` reads from it.
        return {"strings": [strings], "shape": y.shape[1:], "y_hat": y_hat}

    def decompress(
        self, strings: Sequence[Sequence[bytes]], shape: Sequence[int], ctx_params: Tensor, **kwargs: Any
    ) -> dict[str, Any]:
        if len(strings) != 1:
            raise ValueError(f"expected one stream of strings, as compress gives, but got {len(strings)}.")
        scales, means = self._split(self.entropy_parameters(ctx_params))
        scales = self.gaussian_conditional.build_indexes(scales)
        return {"y_hat": self.gaussian_conditional.decompress(strings[0], scales, means=means)}

    def _split(self, parameters: Tensor) -> tuple[Tensor, Tensor | None]:
        parts = dict(zip(self.chunks, parameters.chunk(len(self.chunks), 1), strict=True))
        return parts["scales"], parts.get("means")

    def _chunk(self, parameters: Tensor) -> tuple[Tensor, Tensor | None]:
        """Only the stock checkerboard calls this, to round the latent itself."""
        warnings.warn(
            "The checkerboard's forward pass rounds the latent itself, unlike its strings. Call "
            "use_conditional_quantizer(model) to make the two agree.",
            stacklevel=2,
        )
        return self._split(parameters)


class QuantizedCheckerboard(CheckerboardLatentCodec):
    """A checkerboard whose forward pass takes both halves from its child, just as ``compress`` does."""

    def forward(self, y: Tensor, side_params: Tensor) -> dict[str, Any]:
        halves = self.unembed(y)
        sides = self.unembed(side_params)

        def coded(half: int, context: Tensor) -> dict[str, Any]:
            parameters = self.entropy_parameters(self.merge(self.unembed(context)[half], sides[half]))
            return self.latent_codec["y"](halves[half], parameters)

        first = coded(0, self._y_ctx_zero(y))
        anchors = self.embed(torch.stack([first["y_hat"], torch.zeros_like(first["y_hat"])]))
        second = coded(1, self.context_prediction(anchors))
        return {
            "likelihoods": {"y": self.embed(torch.stack([first["likelihoods"]["y"], second["likelihoods"]["y"]]))},
            "y_hat": self.embed(torch.stack([first["y_hat"], second["y_hat"]])),
        }


def replace_conditionals(model: nn.Module, replacements: dict[Any, Any]) -> None:
    """Exchange Gaussian conditionals, and the latent codecs around them that would round the latent themselves."""
    swap(model, replacements)
    stock = [each for each in model.modules() if type(each) is GaussianConditionalLatentCodec]
    swap(model, {each: ConditionalLatentCodec.like(each, each.gaussian_conditional) for each in stock})
    for module in model.modules():
        if type(module) is CheckerboardLatentCodec:
            module.__class__ = QuantizedCheckerboard
