"""Quantization of a latent whose scales and means a network predicts."""

import math
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_gibq._checks import check_amount, check_choice, check_shape, check_symbols
from torch_gibq._tensors import holds_values, is_traced
from torch_gibq.coding.entropy_model import STORED_WIDTH, EntropyModel
from torch_gibq.coding.frame import Frame, as_packets, fingerprint
from torch_gibq.coding.request import check_size
from torch_gibq.coding.scales import NUM_CENTROIDS, SCALES
from torch_gibq.coding.steady_tables import LEAST_TOLERANCE, MOST_TOLERANCE, cells_for
from torch_gibq.coding.tokens import MAX_STEPS
from torch_gibq.errors import PacketError
from torch_gibq.fitting.conditional import fit_conditional
from torch_gibq.fitting.tables import searched_bank
from torch_gibq.functional.conditional_code import Coded, ConditionalCode
from torch_gibq.functional.gradients import straight_through
from torch_gibq.functional.grid_coder import GridCoder
from torch_gibq.functional.grids import STRETCH, PricedGrid, TrellisGrid
from torch_gibq.search.trellis_codes import STATE_COUNTS

from .observable import Observable
from .quantizer import Quantized
from .stored import StoredModule

Step = float | Tensor | None


class ConditionalQuantizer(StoredModule[ConditionalCode], Observable):
    """Codes each element of a latent with the table for its predicted scale, as a hyperprior model needs.

    Dimension 0 is the batch. ``scales`` and ``means`` broadcast to the latent, and ``means`` may be ``None``. The
    layer works at once, from Gaussian tables, and spends fewer bits after :meth:`fit`. Train and eval mode agree.

    Each call takes ``step`` in place of the layer's own: a number, or a tensor that broadcasts. Both ends must give the
    same. The sender's calls also take ``weights``, which say how much each element's error counts. The receiver need
    not know them. They can save about a bit an element, so a stronger contrast between regions needs a ``step`` map.

    Args:
        states: The size of the trellis, a power of two from 4 to 256. With 1, each element is rounded alone, to the
            neighbour with the less error plus code length.
        step: How coarse it is. At 1, the error is about that of rounding to whole numbers.
        tolerance: By what share the receiver's scales may differ from the sender's. It costs about two bits for
            every ``0.046 / tolerance`` elements.
        checksum: End each packet on a CRC-32.

    Example:
        >>> scales = 4 * torch.rand(2, 8, 16, 16)
        >>> y, quantizer = scales * torch.randn(scales.shape), ConditionalQuantizer()
        >>> torch.equal(quantizer.decompress(quantizer.compress(y, scales), scales), quantizer(y, scales))
        True
    """

    _settings = ("states", "step", "tolerance", "checksum")
    _watched = ("header", "probabilities", "centroids")

    probabilities: Tensor
    centroids: Tensor

    def __init__(
        self,
        states: int = 32,
        step: float = 1.0,
        *,
        tolerance: float = 1e-4,
        checksum: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(device, dtype)
        self.states, self.step, self.tolerance, self.checksum = states, step, tolerance, checksum
        self._finish_init()
        if not self.header.is_meta:
            self._take_tables(searched_bank(self.grid))

    @property
    def grid(self) -> PricedGrid:
        return PricedGrid() if self.states == 1 else TrellisGrid(self.states, STRETCH)

    @property
    def code(self) -> ConditionalCode:
        """The stateless code that it works with."""
        return self._require_fitted()

    def fit(
        self, y: Any, scales: Tensor | None = None, means: Tensor | None = None, *, distributed: bool = True
    ) -> "ConditionalQuantizer":
        """Fit the tables to a latent at the layer's step, in one pass and bounded memory, and return the layer.

        ``y`` may instead be an iterable of batches, each ``(y, scales)`` or ``(y, scales, means)``.
        """

        def pairs(batches: Iterable[Sequence[Any]]) -> Iterator[tuple[Tensor, Tensor]]:
            for batch in batches:
                if not isinstance(batch, tuple | list) or len(batch) not in (2, 3):
                    raise ValueError("fit needs y and scales, or batches of (y, scales) or (y, scales, means).")
                yield self.in_steps(batch[0], batch[1], batch[2] if len(batch) == 3 else None, None)

        with self._named_errors():
            self._check_settings()
            model = fit_conditional(self.grid, pairs(y if scales is None else [(y, scales, means)]), distributed)
            self._take_tables(model)
        return self

    def forward(
        self,
        y: Tensor,
        scales: Tensor,
        means: Tensor | None = None,
        weights: Tensor | None = None,
        *,
        step: Step = None,
    ) -> Tensor:
        """Return ``quantize(y, scales, means, weights).values``."""
        if self._listeners or (torch.is_grad_enabled() and not is_traced()):
            return self.quantize(y, scales, means, weights, step=step).values
        return self._search(y, scales, means, weights, step)[0]

    def quantize(
        self,
        y: Tensor,
        scales: Tensor,
        means: Tensor | None = None,
        weights: Tensor | None = None,
        *,
        step: Step = None,
    ) -> Quantized:
        """Quantize ``y``. The bits of each sample are differentiable in ``y``, ``scales`` and ``means``."""
        values, coded, scaled, spread = self._search(y, scales, means, weights, step)
        bits = self._prepared.bits(coded, scaled, spread) + self._frame.checksum_bits
        result = Quantized(values, coded.symbols.integers.view(y.shape).long(), bits, scaled.new_zeros(()))
        for listener in self._listeners:
            listener(self, result)
        return result

    @torch.no_grad()
    def compress(
        self,
        y: Tensor,
        scales: Tensor,
        means: Tensor | None = None,
        weights: Tensor | None = None,
        *,
        step: Step = None,
    ) -> list[bytes]:
        """Return one packet per sample, each decodable alone."""
        code = self.code
        with self._named_errors():
            scaled, spread = self.in_steps(y, scales, means, step)
            check_size(len(y), y.shape[1:], 1, 1)
            payloads, coded = code.encode(scaled, spread, _read_weights(weights, y))
        return self._frame.write(payloads, lambda: self._checksum_keys(coded))

    @torch.no_grad()
    def decompress(
        self, packets: Sequence[bytes | None], scales: Tensor, means: Tensor | None = None, *, step: Step = None
    ) -> Tensor:
        """Return what the sender's layer gave. ``scales`` and ``means`` must broadcast to the latent's whole shape.

        A lost packet, ``None``, gives the means.

        Raises:
            PacketError: If a packet is seen to be damaged or foreign, as it always is with ``checksum``.
        """
        code = self.code
        with self._named_errors():
            packets = as_packets(packets)
            like = _broadcast(len(packets), scales, means)
            check_size(len(like), like.shape[1:], 1, 1)
            try:
                coded = code.decode(list(map(self._frame.body, packets)), self._spread(like, scales, step))
                self._frame.read(packets, lambda: self._checksum_keys(coded))
            except PacketError as error:
                raise PacketError(f"{error}. Either it is damaged, or the sender had other tables or scales.") from None
        arrived = torch.tensor([packet is not None for packet in packets], device=like.device)
        return self.from_steps(code.values(coded) * arrived[:, None], like, means, step)

    def dequantize(self, symbols: Tensor, scales: Tensor, means: Tensor | None = None, *, step: Step = None) -> Tensor:
        """Return the values that the ``symbols`` of :meth:`quantize` stand for. It exports."""
        code = self.code
        with self._named_errors():
            check_symbols(symbols)
            like = _expanded("scales", scales, symbols).to(scales.dtype)
            coded = code.with_states(symbols.flatten(1).float(), self._spread(like, scales, step))
        return self.from_steps(code.values(coded), like, means, step)

    def in_steps(self, y: Tensor, scales: Tensor, means: Tensor | None, step: Step) -> tuple[Tensor, Tensor]:
        """Return the distances from the means, and the scales, in the grid's steps as float32 (samples, values)."""
        if not isinstance(y, Tensor) or y.dim() < 2 or not y.is_floating_point():
            raise ValueError(f"y must be a batch of floats with at least 2 dimensions, but is {y!r:.60}.")
        centred = _precise(y) if means is None else _precise(y) - _expanded("means", means, y)
        return (centred / self._unit(step, y)).flatten(1).float(), self._spread(y, scales, step)

    def from_steps(self, steps: Tensor, like: Tensor, means: Tensor | None, step: Step) -> Tensor:
        """Undo :meth:`in_steps`, in the shape and dtype of ``like``."""
        values = steps.view(like.shape).to(_precise(like).dtype) * self._unit(step, like)
        return (values if means is None else values + means).to(like.dtype)

    @property
    def _frame(self) -> Frame:
        return Frame(bool(self.checksum))

    def _search(
        self, y: Tensor, scales: Tensor, means: Tensor | None, weights: Tensor | None, step: Step
    ) -> tuple[Tensor, Coded, Tensor, Tensor]:
        if self._interceptor is not None:
            self._interceptor(self, y, (scales, means))
        code = self.code
        with self._named_errors():
            scaled, spread = self.in_steps(y, scales, means, step)
            coded = code.search(scaled, spread, _read_weights(weights, y))
        values = self.from_steps(code.values(coded), y, means, step).detach()
        return straight_through(values, y), coded, scaled, spread

    def _spread(self, like: Tensor, scales: Tensor, step: Step) -> Tensor:
        return (_expanded("scales", scales, like) / self._unit(step, like)).flatten(1).float()

    def _unit(self, step: Step, like: Tensor) -> Tensor | float:
        step = self.step if step is None else step
        if isinstance(step, Tensor):
            _expanded("step", step, like)
            least, most = map(float, step.aminmax()) if holds_values(step) and step.numel() else (1.0, 1.0)
        else:
            check_amount("step", least := (most := step))
        if not 0 < least <= most < math.inf:
            raise ValueError(f"step must be positive and finite, but reaches {least:g} and {most:g}.")
        return self.grid.unit * (_precise(step) if isinstance(step, Tensor) else step)

    def _checksum_keys(self, coded: Coded) -> list[int]:
        """They cover the choice of tables, so scales that differ too much fail like damage."""
        model = self._prepared.coder.model
        key = fingerprint(tensor.numpy(force=True) for tensor in (model.cdf, model.centroids))
        return [zlib.crc32(tables.tobytes(), key) for tables in coded.known.tables.byte().numpy(force=True)]

    def _take_tables(self, model: EntropyModel) -> None:
        self._assign({"probabilities": model.probabilities(), "centroids": model.centroids})

    def _blank_buffers(self) -> dict[str, tuple[int, ...]]:
        return {
            "probabilities": (len(SCALES), self.grid.contexts, STORED_WIDTH),
            "centroids": (len(SCALES), NUM_CENTROIDS),
        }

    def _prepare(self) -> ConditionalCode:
        for name, shape in self._blank_buffers().items():
            check_shape(name, getattr(self, name), *shape)
        if (self.centroids.abs() > MAX_STEPS).any():
            raise ValueError("'centroids' lie too far from their points.")
        model = EntropyModel.from_probabilities(self.probabilities, self.centroids)
        return ConditionalCode(GridCoder.of(self.grid, model), cells_for(self.tolerance))

    def _check_settings(self) -> None:
        check_choice("states", self.states, (1, *STATE_COUNTS))
        check_choice("checksum", self.checksum, (False, True))
        check_amount("step", self.step)
        check_amount("tolerance", self.tolerance)
        self._unit(None, self._like)
        if not LEAST_TOLERANCE <= self.tolerance <= MOST_TOLERANCE:
            raise ValueError(f"tolerance must be from {LEAST_TOLERANCE} to {MOST_TOLERANCE}, but is {self.tolerance}.")


def _precise(tensor: Tensor) -> Tensor:
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def _expanded(name: str, tensor: Tensor, like: Tensor) -> Tensor:
    if not isinstance(tensor, Tensor):
        raise ValueError(f"{name} must be a tensor, but is a {type(tensor).__name__}.")
    sizes = zip(reversed(tensor.shape), reversed(like.shape), strict=False)
    if not torch.jit.is_tracing() and (tensor.dim() > like.dim() or any(a != 1 and a != b for a, b in sizes)):
        raise ValueError(f"{name} has shape {tuple(tensor.shape)}, which does not broadcast to {tuple(like.shape)}.")
    return _precise(tensor).expand(like.shape)


def _broadcast(samples: int, scales: Tensor, means: Tensor | None) -> Tensor:
    """Return a tensor of the latent's shape and dtype."""
    given = [scales] if means is None else [scales, means]
    if not all(isinstance(tensor, Tensor) for tensor in given) or max(tensor.dim() for tensor in given) < 2:
        raise ValueError("scales and means must be tensors that show the latent's shape, with the batch first.")
    try:
        like = torch.broadcast_tensors(*given)[-1]
        return like.expand(samples, *like.shape[1:])
    except RuntimeError:
        shapes = " and ".join(str(tuple(tensor.shape)) for tensor in given)
        raise ValueError(f"got {samples} packets, but scales and means of shape {shapes}.") from None


def _read_weights(weights: Tensor | None, y: Tensor) -> Tensor | None:
    if weights is None:
        return None
    rows = _expanded("weights", weights, y).flatten(1).float()
    if holds_values(weights) and not ((weights >= 0) & weights.isfinite()).all():
        raise ValueError("weights must be finite and not negative.")
    return rows.clamp(max=1e6)
