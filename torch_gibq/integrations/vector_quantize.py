"""Gives a torch_gibq quantizer the calling convention of vector-quantize-pytorch, without importing it."""

import torch
from torch import Tensor, nn

from torch_gibq.layers.codebook import CodebookQuantizer
from torch_gibq.layers.quantizer import Quantizer, check_quantizer_of_features

__all__ = ["VectorQuantizeAdapter"]


class VectorQuantizeAdapter(nn.Module):
    """Stands in for ``VectorQuantize``: returns ``(quantized, indices, loss)``.

    The blocks of a ``VMIVQ`` or ``BlockVQ`` play the part of heads, and come last in ``indices``; with one block
    that dimension is dropped. An entropy-coded quantizer gives one signed integer for each feature, so there -1
    does not prove padding, and only packets can be decoded.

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
        """Quantize ``x``. Padding comes out as zeros with index -1, and the loss is zero in eval mode.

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
        if mask is not None:
            indices = torch.where(mask.to(indices.device, torch.bool)[..., None], indices, -1)
        loss = result.loss if self.training else torch.zeros_like(result.loss)
        return result.values, indices.squeeze(-1), loss

    def get_output_from_indices(self, indices: Tensor) -> Tensor:
        """Return the ``quantized`` that came with ``indices``, in the dtype that the layer was last cast to."""
        quantizer = self.quantizer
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
