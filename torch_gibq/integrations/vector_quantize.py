"""Gives a torch_gibq quantizer the calling convention of vector-quantize-pytorch, without importing it."""

import torch
from torch import Tensor, nn

from torch_gibq.errors import warn
from torch_gibq.layers.codebook import CodebookQuantizer
from torch_gibq.layers.context import ContextQuantizer
from torch_gibq.layers.quantizer import Quantized, Quantizer, check_quantizer_of_features

__all__ = ["VectorQuantizeAdapter"]

_FAR_OVER_BUDGET = 2
_MOST_RELATIVE_ERROR = 0.5


class VectorQuantizeAdapter(nn.Module):
    """Stands in for ``VectorQuantize`` or ``ResidualVQ``: returns ``(quantized, indices, loss)``.

    The blocks of a ``VMIVQ`` or ``BlockVQ`` play the part of heads, and come last in ``indices``; with one block
    that dimension is dropped. An entropy-coded quantizer gives one signed integer for each feature, so there -1
    does not prove padding, and only packets can be decoded.

    In place of a ``ResidualVQ``, give it a ``ContextQuantizer`` with the bits of all stages. With ``causal=True`` and
    ``cap=True`` every frame has a fixed size as before, and training needs no price on bits. Its indices decode too.

    Args:
        quantizer: Any quantizer. Build it with ``dim=1`` in place of ``accept_image_fmap=True`` or
            ``channel_last=False``. It stays at hand as ``.quantizer``, for real packets.

    Example:
        >>> from torch_gibq import VMIVQ
        >>> quantized, indices, loss = VectorQuantizeAdapter(VMIVQ(16, 1, 8))(torch.randn(2, 5, 16))
        >>> indices.shape
        torch.Size([2, 5])
    """

    def __init__(self, quantizer: Quantizer) -> None:
        super().__init__()
        check_quantizer_of_features(quantizer)
        self.quantizer = quantizer

    def forward(
        self, x: Tensor, *, mask: Tensor | None = None, lens: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Quantize ``x``. Padding comes out as zeros, with index -1 unless there is a context. Eval mode has no loss.

        Args:
            mask: True where a position is real, in the shape of ``x`` without its features.
            lens: In place of ``mask``, the length of each sequence.
        """
        places = x.movedim(self.quantizer.dim, -1).shape[:-1]
        if lens is not None:
            if mask is not None or len(places) != 2 or lens.shape != places[:1]:
                raise ValueError(
                    f"lens needs a batch of sequences, one length for each and no mask, but x has shape "
                    f"{tuple(x.shape)} and lens has {tuple(lens.shape)}."
                )
            mask = torch.arange(places[1], device=lens.device) < lens[:, None]
        if mask is not None and mask.shape != places:
            raise ValueError(f"the mask must have shape {tuple(places)}, but has {tuple(mask.shape)}.")
        result = self.quantizer.quantize(x, mask)
        indices = result.symbols.movedim(self.quantizer.dim, -1)
        loss = result.loss if self.training else torch.zeros_like(result.loss)
        if isinstance(self.quantizer, ContextQuantizer):  # Its padding holds symbols that tell of the whole packet.
            if self.training:
                self._warn_of_drift(self.quantizer, x, result, mask)
            return result.values, indices, loss
        if mask is not None:
            indices = torch.where(mask.to(indices.device, torch.bool)[..., None], indices, -1)
        return result.values, indices.squeeze(-1), loss

    def get_output_from_indices(self, indices: Tensor, mask: Tensor | None = None) -> Tensor:
        """Return the ``quantized`` that came with ``indices``, in the dtype that the layer was last cast to.

        A context layer needs the ``mask`` again, if there was one.
        """
        quantizer = self.quantizer
        if isinstance(quantizer, ContextQuantizer):
            return quantizer.dequantize(indices.movedim(-1, quantizer.dim), mask)
        if not isinstance(quantizer, CodebookQuantizer):
            raise ValueError(
                f"{type(quantizer).__name__} has no codebook. Use its compress and decompress, or a VMIVQ."
            )
        blocks = indices[..., None] if quantizer.num_blocks == 1 else indices
        if blocks.is_floating_point() or blocks.dim() < 2 or blocks.shape[-1] != quantizer.num_blocks:
            raise ValueError(
                f"expected a batch of integers with {quantizer.num_blocks} to a position, but got {indices.dtype} "
                f"of shape {tuple(indices.shape)}."
            )
        blocks = blocks.long()
        if ((blocks < -1) | (blocks >= quantizer.num_codes)).any():
            raise ValueError(
                f"indices must lie from -1 to {quantizer.num_codes - 1}, but run from {int(blocks.min())} to "
                f"{int(blocks.max())}."
            )
        return quantizer.dequantize(blocks.movedim(-1, quantizer.dim))

    @torch.no_grad()
    def _warn_of_drift(self, quantizer: ContextQuantizer, x: Tensor, result: Quantized, mask: Tensor | None) -> None:
        """A loop that was written for a codebook puts no price on bits, and expects the layer to follow its encoder."""
        real = ... if mask is None else mask.to(x.device, torch.bool)
        rows, errors = (each.movedim(quantizer.dim, -1)[real].flatten(0, -2) for each in (x, result.values - x))
        if result.bits.sum() > _FAR_OVER_BUDGET * quantizer.bits_per_position * len(rows):
            warn(
                f"The layer spends over {_FAR_OVER_BUDGET} times its budget. Build it with cap=True, or put a price on "
                "its bits with gibq.losses.BitBudget."
            )
        elif errors.square().sum() > _MOST_RELATIVE_ERROR * rows.square().sum():
            warn("The layer loses most of its input. If training has moved that, call gibq.calibrate now and then.")
