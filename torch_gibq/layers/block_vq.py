"""Block vector quantization of Gaussian-like features: the paper's GMI-VQ."""

from typing import Any

import torch
from torch import Tensor

from ..search.kmeans import kmeans
from ..search.nearest import nearest_code
from ..theory.checks import check_choice, check_count, check_indices, check_shape
from ..theory.partition import feature_order, partition_blocks
from .codebook import CodebookQuantizer, squared_error
from .quantizer import Request, straight_through
from .summary import Summary

_COMMITMENT = 0.25
_VECTORS_PER_CODE = 256


class BlockVQ(CodebookQuantizer):
    """Splits the features into blocks, and sends each block as the index of its nearest k-means code.

    ``fit`` ranks the features by variance, permutes them, and cuts the result into blocks by a dynamic
    programme that maximises the information about ``y`` (without ``y``, it minimises the error). Short blocks
    are padded with zeros. Every packet has the same length.

    The codebook is not trained by gradients. ``loss`` is a commitment term, a quarter of the relative error,
    that keeps a trained encoder near the codes.

    Args:
        num_features: Size of the input along ``dim``.
        num_blocks: Indices to a position.
        bits_per_block: Up to 16; a codebook has ``2 ** bits_per_block`` codes.
        max_block_size: The most features in a block; by default twice the mean.
        permutation: ``"interleaved"`` deals strong and weak features out evenly, which suits a shared
            codebook. ``"contiguous"`` keeps them ranked, and ``"random"`` shuffles them.
        shared_codebook: If false, each block gets a codebook of its own.
        seed: Of k-means and the random permutation.
        checksum: End each packet on a CRC-32.
        dim: Where the features lie.

    Example:
        >>> quantizer = BlockVQ(4, 2, 4).fit(torch.randn(2000, 4) * torch.tensor([4.0, 3, 2, 1]))
        >>> quantizer.blocks
        [[0, 2], [1, 3]]
    """

    _settings = (*CodebookQuantizer._settings, "max_block_size", "permutation", "shared_codebook", "seed")

    mean: Tensor
    members: Tensor
    places: Tensor
    variance: Tensor

    def __init__(
        self,
        num_features: int,
        num_blocks: int,
        bits_per_block: int,
        *,
        max_block_size: int | None = None,
        permutation: str = "interleaved",
        shared_codebook: bool = True,
        seed: int = 0,
        checksum: bool = False,
        dim: int = -1,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(num_features, num_blocks, bits_per_block, checksum, dim, device, dtype)
        self.max_block_size, self.permutation = max_block_size, permutation
        self.shared_codebook, self.seed = shared_codebook, seed
        self._finish_init()
        real: dict[str, Any] = {"dtype": torch.float32, "device": device}
        self.register_buffer("codebook", torch.zeros(0, 0, 0, **real))  # (1 or blocks, codes, width)
        self.register_buffer("mean", torch.zeros(0, 0, **real))  # (blocks, width)
        self.register_buffer("variance", torch.ones((), **real))
        # The feature in each slot of each block (num_features for padding), and the slot of each feature.
        self.register_buffer("members", torch.zeros(0, 0, dtype=torch.long, device=device))
        self.register_buffer("places", torch.zeros(0, dtype=torch.long, device=device))

    @property
    def blocks(self) -> list[list[int]]:
        """The features of each block, strongest first."""
        self._require_fitted()
        return [[feature for feature in block if feature < self.num_features] for block in self.members.tolist()]

    @property
    def _num_codebooks(self) -> int:
        return 1 if self.shared_codebook else self.num_blocks

    def _blocks(self, rows: Tensor, request: Request) -> Tensor:
        blocks = self._group(rows)
        if request.mask is None or request.mask.shape[-1] == 1:
            return blocks
        # A masked feature reads as zero, which may lie far from every code and would spoil its whole block.
        return torch.where(self._group(request.mask), blocks, self.mean.float())

    def _group(self, rows: Tensor) -> Tensor:
        padded = torch.cat([rows, torch.zeros_like(rows[..., :1])], -1)
        slots = self.members.flatten().expand(*rows.shape[:-1], -1)
        return padded.gather(-1, slots).unflatten(-1, tuple(self.members.shape))

    def _ungroup(self, blocks: Tensor) -> Tensor:
        return blocks.flatten(-2).gather(-1, self.places.expand(*blocks.shape[:-2], -1))

    def _nearest(self, blocks: Tensor) -> Tensor:
        centred, codebook = blocks.detach() - self.mean.float(), self.codebook.float()
        if self.shared_codebook:
            return nearest_code(centred, codebook[0])
        return torch.stack([nearest_code(centred[..., b, :], codebook[b]) for b in range(self.num_blocks)], -1)

    def _codes(self, indices: Tensor) -> Tensor:
        if not self.shared_codebook:
            indices = indices + self.num_codes * torch.arange(self.num_blocks, device=indices.device)
        return torch.nn.functional.embedding(indices, self.codebook.float().flatten(0, 1)) + self.mean.float()

    def _loss(self, blocks: Tensor, codes: Tensor, indices: Tensor, used: Tensor | None) -> tuple[Tensor, Tensor]:
        scale = self.variance.float().rsqrt()
        relative_error = squared_error(blocks * scale, codes * scale, used)
        return straight_through(codes, blocks), _COMMITMENT * relative_error

    def _shared_state(self) -> list[Tensor]:
        return [self.codebook.float(), self.mean.float(), self.members]

    def _needs(self) -> dict[str, Any]:
        sharers = self.num_blocks // self._num_codebooks
        return {
            "width": self.num_features,
            "diagonal": True,
            "rows": -(-_VECTORS_PER_CODE * self.num_codes // sharers),
        }

    def _fit(self, summary: Summary) -> None:
        variance, relevance = summary.moments.var_x, summary.relevance()
        order = feature_order(variance, self.num_blocks, self.permutation, self.seed)
        eigenvalues = None if relevance is None else relevance.eigenvalues[order]
        largest = self.max_block_size or 2 * -(-self.num_features // self.num_blocks)
        sizes = partition_blocks(variance[order], eigenvalues, self.num_blocks, self.bits_per_block, largest)

        # Ranking within each block lines strong features up on the same axes of a shared codebook.
        ranked = [block[variance[block].argsort(descending=True, stable=True)] for block in order.split(sizes)]
        self.members = torch.nn.utils.rnn.pad_sequence(ranked, batch_first=True, padding_value=self.num_features)
        self.places = self.members.flatten().argsort(stable=True)[: self.num_features]
        self.mean = self._group(summary.moments.mean_x).float()
        self.variance = variance.mean().clamp(min=1e-30).float()

        centred = self._group(summary.rows) - self.mean
        samples = [centred.flatten(0, 1)] if self.shared_codebook else centred.unbind(1)
        self.codebook = torch.stack([self._fit_codes(vectors) for vectors in samples])

    def _fit_codes(self, vectors: Tensor) -> Tensor:
        # A projection pads with constant features, and a block of those has nothing for codes to tell apart.
        if not self.shared_codebook and len(vectors) >= self.num_codes and not vectors.any():
            return vectors.new_zeros(self.num_codes, vectors.shape[1])
        return kmeans(vectors, self.num_codes, seed=self.seed)

    def _check_settings(self) -> None:
        super()._check_settings()
        check_choice("permutation", self.permutation, ("interleaved", "contiguous", "random"))
        check_choice("shared_codebook", self.shared_codebook, (False, True))
        check_count("seed", self.seed, 0)
        if self.max_block_size is not None:
            check_count("max_block_size", self.max_block_size, -(-self.num_features // self.num_blocks))

    def _check_state(self) -> None:
        if not self.fitted:
            return
        width = self.members.shape[1]
        check_shape("members", self.members, self.num_blocks, width)
        check_shape("mean", self.mean, self.num_blocks, width)
        check_shape("places", self.places, self.num_features)
        check_shape("codebook", self.codebook, self._num_codebooks, self.num_codes, width)
        check_indices("members", self.members, self.num_features + 1)
        check_indices("places", self.places, self.members.numel())
        features = torch.arange(self.num_features, device=self.places.device)
        if not self.members.flatten()[self.places].equal(features):
            raise ValueError("'places' must give the slot of each feature in 'members'.")
        if not self.variance.float() > 0:
            raise ValueError("'variance' must be positive.")
        if not (self.codebook.float().abs().amax(1) + self.mean.float().abs()).isfinite().all():
            raise ValueError("the codes are too large for float32. Scale the features down.")
