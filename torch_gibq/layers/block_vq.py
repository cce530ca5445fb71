"""Block vector quantization of Gaussian-like features: the paper's GMI-VQ."""

from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_gibq._checks import as_indices, check_shape
from torch_gibq._plain_checks import check_choice, check_count
from torch_gibq.coding.codes.codebook import Blocks, CodebookCode
from torch_gibq.coding.frame import fingerprint
from torch_gibq.fitting.summary import Needs, Summary
from torch_gibq.functional.gradients import straight_through
from torch_gibq.search.kmeans import kmeans
from torch_gibq.theory.partition import PERMUTATIONS, feature_order, partition_blocks

from .codebook import CodebookQuantizer, squared_error
from .quantizer import Quantizer

_COMMITMENT = 0.25
_VECTORS_PER_CODE = 256
_ROWS_FOR_OWN_CODEBOOKS = 1 << 13


class BlockVQ(CodebookQuantizer[Blocks]):
    """Splits the features into blocks, and sends each block as the index of its nearest k-means code.

    ``fit`` ranks the features by variance, permutes them, and cuts the result into blocks by a dynamic
    programme that maximises the information about ``y`` (without ``y``, it minimises the error). Short blocks
    are padded with zeros. Every packet has the same length.

    The codebook is not trained by gradients. ``loss`` is a commitment term, a quarter of the relative error,
    that keeps a trained encoder near the codes.

    Args:
        num_features: Size of the input along ``dim``.
        num_blocks: The number of indices at each position.
        bits_per_block: Up to 16; a codebook has ``2 ** bits_per_block`` codes.
        max_block_size: The most features in a block; by default twice the mean.
        permutation: ``"interleaved"`` deals strong and weak features out evenly, which suits a shared
            codebook. ``"contiguous"`` keeps them ranked, and ``"random"`` shuffles them.
        shared_codebook: If false, each block gets a codebook of its own.
        seed: It decides k-means and the random permutation.
        checksum: End each packet on a CRC-32.
        dim: Where the features lie.

    Example:
        >>> quantizer = BlockVQ(4, 2, 4).fit(torch.randn(2000, 4) * torch.tensor([4.0, 3, 2, 1]))
        >>> quantizer.blocks
        [[0, 2], [1, 3]]
    """

    name = "block_vq"
    _settings = (*CodebookQuantizer._settings, "max_block_size", "permutation", "shared_codebook", "seed")
    _fit_results = (*CodebookQuantizer._fit_results, "partition", "fit_key")

    mean: Tensor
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
        self.max_block_size = max_block_size
        self.permutation = permutation
        self.shared_codebook = shared_codebook
        self.seed = seed
        self.partition: list[list[int]] = []
        self.fit_key = 0
        """It differs between fits, so that an average of two codebooks, which means nothing, is noticed."""
        self._finish_init()

    @classmethod
    def for_budget(
        cls, num_features: int, bits: float, *, rule: str, rows: int, positions: float = 1.0, **options: Any
    ) -> Quantizer[Any]:
        options.setdefault("shared_codebook", rows < _ROWS_FOR_OWN_CODEBOOKS)
        return super().for_budget(num_features, bits, rule=rule, rows=rows, positions=positions, **options)

    @property
    def blocks(self) -> list[list[int]]:
        """The features of each block, strongest first."""
        self._require_fitted()
        return [list(block) for block in self.partition]

    @property
    def _largest_block(self) -> int:
        allowed = self.max_block_size or 2 * -(-self.num_features // self.num_blocks)
        return min(allowed, self.num_features - self.num_blocks + 1)

    @property
    def _code(self) -> CodebookCode:
        """The buffers have room for the largest block allowed, of which the fitted ones may use only a part."""
        blocks = self._prepared
        return CodebookCode(blocks, self.codebook[..., : blocks.width].float(), self.mean[..., : blocks.width].float())

    @property
    def _num_codebooks(self) -> int:
        return 1 if self.shared_codebook else self.num_blocks

    def _loss(self, vectors: Tensor, codes: Tensor, indices: Tensor, used: Tensor | None) -> tuple[Tensor, Tensor]:
        scale = self.variance.float().rsqrt()
        relative_error = squared_error(vectors * scale, codes * scale, used)
        return straight_through(codes, vectors), _COMMITMENT * relative_error

    def _shared_state(self) -> list[Tensor]:
        code = self._code
        return [code.codebooks, code.means, code.blocks.members]

    def _needs(self) -> Needs:
        sharers = self.num_blocks // self._num_codebooks
        return Needs(self.num_features, rows=-(-_VECTORS_PER_CODE * self.num_codes // sharers))

    def _fit(self, summary: Summary) -> dict[str, Any]:
        variance = summary.moments.var_x
        relevance = summary.relevance()
        largest = self._largest_block
        order = feature_order(variance, self.num_blocks, self.permutation, self.seed)
        eigenvalues = None if relevance is None else relevance.eigenvalues[order]
        sizes = partition_blocks(variance[order], eigenvalues, self.num_blocks, self.bits_per_block, largest)

        # Ranking within each block lines strong features up on the same axes of a shared codebook.
        ranked = [block[variance[block].argsort(descending=True, stable=True)].tolist() for block in order.split(sizes)]
        blocks = Blocks.of(ranked, variance)
        mean = blocks.group(summary.moments.mean_x).float()
        centred = blocks.group(summary.rows) - mean
        samples = [centred.flatten(0, 1)] if self.shared_codebook else centred.unbind(1)
        codebook = torch.stack([self._fit_codes(vectors) for vectors in samples])
        spare = (0, largest - max(sizes))
        return {
            "partition": ranked,
            "fit_key": fingerprint([codebook]),
            "codebook": pad(codebook, spare),
            "mean": pad(mean, spare),
            "variance": variance.mean().clamp(min=1e-30),
        }

    def _fit_codes(self, vectors: Tensor) -> Tensor:
        # A projection pads with constant features, and a block of those has nothing for codes to tell apart.
        if not self.shared_codebook and len(vectors) >= self.num_codes and not vectors.any():
            return vectors.new_zeros(self.num_codes, vectors.shape[1])
        return kmeans(vectors, self.num_codes, seed=self.seed)

    def _check_settings(self) -> None:
        super()._check_settings()
        check_choice("permutation", self.permutation, PERMUTATIONS)
        check_choice("shared_codebook", self.shared_codebook, (False, True))
        check_count("seed", self.seed, 0)
        if self.max_block_size is not None:
            check_count("max_block_size", self.max_block_size, -(-self.num_features // self.num_blocks))

    def _header_length(self) -> int:
        return super()._header_length() + self.num_features * len(f"{self.num_features},") + 2 * self.num_blocks

    def _blank_buffers(self) -> dict[str, tuple[int, ...]]:
        width = self._largest_block
        return {
            **super()._blank_buffers(),
            "codebook": (self._num_codebooks, self.num_codes, width),
            "mean": (self.num_blocks, width),
            "variance": (),
        }

    def _prepare(self) -> Blocks:
        partition = self.partition
        width = self.mean.shape[1]
        if not isinstance(partition, list) or not all(isinstance(b, list) and len(b) <= width for b in partition):
            raise ValueError(f"'partition' must list blocks of at most {width} features.")
        features = as_indices("partition", list(chain(*partition)), self.num_features, distinct=True)
        check_shape("partition", features, self.num_features)
        check_count("the number of blocks", len(partition), self.num_blocks, self.num_blocks)
        self._check_buffer_shapes(mean=(self.num_blocks, width), codebook=(self._num_codebooks, self.num_codes, width))
        if not self.variance.float() > 0:
            raise ValueError("'variance' must be positive.")
        if not (self.codebook.float().abs().amax(1) + self.mean.float().abs()).isfinite().all():
            raise ValueError("the codes are too large for float32. Scale the features down.")
        return Blocks.of(partition, self.mean)
