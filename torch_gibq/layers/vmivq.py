"""A learned vector quantizer, trained on the task: the paper's VMI-VQ."""

import functools
from typing import Any

import torch
from einops import rearrange
from torch import Tensor, nn

from torch_gibq._checks import check_shape
from torch_gibq._plain_checks import check_amount, check_choice
from torch_gibq._ranks import has_peers
from torch_gibq.coding.codes.codebook import Blocks, CodebookCode
from torch_gibq.coding.request import Request
from torch_gibq.fitting.summary import Needs, Summary
from torch_gibq.functional.gradients import straight_through
from torch_gibq.search.kmeans import kmeans
from torch_gibq.search.revival import is_dead, revive

from .codebook import CodebookQuantizer, squared_error

_VECTORS_PER_CODE = 256
_START_SCALE = 0.1


class VMIVQ(CodebookQuantizer[None]):
    """Cuts the features into tokens, and sends each as the index of its nearest code in one learned codebook.

    Train it end to end on the task loss plus ``quantize(z).loss`` (or ``record(model).loss``), which is

    ``mean((sg[z] - code) ** 2) + commitment * mean((z - sg[code]) ** 2)``,

    where ``sg`` stops gradients. The task's gradient passes straight through to ``z``. The layer works from
    its random start, and better after ``fit``, which runs k-means.

    In train mode each backward pass notes which codes were used and moves dead ones onto the batch. Forward
    passes change nothing, so activation checkpointing is safe, and a batch that is not finite is ignored.
    A graph from ``torch.compile`` cannot do that in its backward pass: call :meth:`revive` after each step.

    Args:
        num_features: Size of the input along ``dim``; a multiple of ``num_blocks``.
        num_blocks: The number of tokens at each position.
        bits_per_block: Up to 16; the codebook has ``2 ** bits_per_block`` codes.
        commitment: The weight of the term that keeps the encoder near its codes.
        distributed: If a process group is running, ranks revive codes together, so all must run the same
            backward passes, as under DDP. Pass ``False`` if they train separate models.
        checksum: End each packet on a CRC-32.
        dim: Where the features lie.

    Example:
        >>> result = VMIVQ(12, 4, 6).quantize(torch.randn(5, 12))
        >>> result.symbols.shape, result.bits[0]
        (torch.Size([5, 4]), tensor(24.))
    """

    name = "vmivq"
    _settings = (*CodebookQuantizer._settings, "commitment")

    idle: Tensor

    def __init__(
        self,
        num_features: int,
        num_blocks: int,
        bits_per_block: int,
        *,
        commitment: float = 0.25,
        distributed: bool = True,
        checksum: bool = False,
        dim: int = -1,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(num_features, num_blocks, bits_per_block, checksum, dim, device, dtype)
        self.commitment = commitment
        self.distributed = distributed
        self._finish_init(fitted=True)
        # Small codes all lie near the data's centre, so direction decides between them and none starts dead.
        start = _START_SCALE * torch.randn(self.num_codes, self.token_size, device=device, dtype=torch.float32)
        self.codebook = nn.Parameter(start)
        self.register_buffer("idle", torch.zeros(self.num_codes, dtype=torch.long, device=device))

    @property
    def token_size(self) -> int:
        """The number of features in a token."""
        return self.num_features // self.num_blocks

    @property
    def has_learned(self) -> bool:
        """A checkpoint has no flag for that. But training leaves some code idle, or all far from their random start."""
        excess = self.codebook.detach().float().square().mean().sqrt() / _START_SCALE - 1
        return bool(self.idle.any() or excess.abs() > 3.5 / self.codebook.numel() ** 0.5)

    @property
    def encoder_loss_share(self) -> float:
        return self.commitment / (1 + self.commitment)

    def arrange(self, ranked: Tensor) -> Tensor:
        """Tokens are cut in order, so the features are dealt out evenly beforehand."""
        return rearrange(ranked[: self.num_features], "(place block) -> (block place)", block=self.num_blocks)

    @staticmethod
    def _usable_features(num_features: int, num_blocks: int) -> int:
        return num_features - num_features % num_blocks

    @torch.no_grad()
    def usage(self, z: Tensor | None = None) -> float:
        """Return the share of the codes that ``z`` uses or, without ``z``, that training has used lately.

        Lately means within the last 16 vectors for each code, half the time after which a code is revived.
        """
        if z is None:
            return 1 - float(is_dead(2 * self.idle).float().mean())
        _, rows, request = self._read(z, None)
        code = self._code
        return len(code.search(code.vectors(rows, request)).unique()) / self.num_codes

    @torch.no_grad()
    def revive(self, z: Tensor, mask: Tensor | None = None) -> None:
        """Note which codes ``z``, the layer's input in one training step, uses, and move dead ones onto it.

        Only training under ``torch.compile`` needs this, on every rank and after the backward pass.
        """
        _, rows, request = self._read(z, mask)
        code = self._code
        vectors = code.vectors(rows, request)
        self._revive(vectors, code.search(vectors), code.used(request), self._has_peers, rows.new_zeros(()))

    @property
    def _code(self) -> CodebookCode:
        return CodebookCode(Blocks(self.num_blocks, self.token_size), self.codebook.float()[None])

    def _loss(self, vectors: Tensor, codes: Tensor, indices: Tensor, used: Tensor | None) -> tuple[Tensor, Tensor]:
        loss = squared_error(codes, vectors, used) + self.commitment * squared_error(vectors, codes, used)
        anchor = self._anchor()
        if self.training and anchor.requires_grad and not (torch.compiler.is_compiling() or anchor.is_meta):
            anchor.register_hook(functools.partial(self._revive, vectors.detach(), indices, used, self._has_peers))
        return straight_through(codes.detach(), vectors).add_(anchor), loss + anchor

    def _round(self, rows: Tensor, request: Request) -> Tensor:
        values = super()._round(rows, request)
        return values + self._anchor() if torch.is_grad_enabled() and not torch.jit.is_tracing() else values

    def _anchor(self) -> Tensor:
        """A zero that keeps the codebook in the graph, or DDP would stop a model that leaves the loss out."""
        return 0 * self.codebook[0, 0].float()

    @property
    def _has_peers(self) -> bool:
        return self.distributed and has_peers()

    def _revive(self, blocks: Tensor, indices: Tensor, used: Tensor | None, sync: bool, gradient: Tensor) -> None:
        vectors = (blocks.flatten(0, 2) if used is None else blocks[used]).to(self.codebook.dtype)
        chosen = indices.flatten() if used is None else indices[used]
        is_sound = (gradient + vectors.sum()).isfinite()
        revive(self.codebook.data, self.idle, vectors, chosen, is_sound, sync)

    def _shared_state(self) -> list[Tensor]:
        return [self.codebook.float()]

    def _needs(self) -> Needs:
        return Needs(self.num_features, rows=-(-_VECTORS_PER_CODE * self.num_codes // self.num_blocks))

    def _fit(self, summary: Summary) -> dict[str, Any]:
        codebook = kmeans(summary.rows.reshape(-1, self.token_size), self.num_codes)
        return {"codebook": codebook, "idle": torch.zeros(self.num_codes, dtype=torch.long)}

    def _check_settings(self) -> None:
        super()._check_settings()
        check_amount("commitment", self.commitment)
        check_choice("distributed", self.distributed, (False, True))
        if self.num_features % self.num_blocks:
            raise ValueError(
                f"{self.num_features} features do not split into {self.num_blocks} equal tokens. "
                "Make num_features a multiple of num_blocks."
            )

    def _prepare(self) -> None:
        self._check_buffer_shapes()
        check_shape("codebook", self.codebook, self.num_codes, self.token_size)
        check_shape("idle", self.idle, self.num_codes)
