"""Quantization of a latent whose scales and means a network predicts."""

import math
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_gibq._checks import check_symbols
from torch_gibq._plain_checks import check_amount, check_choice
from torch_gibq.coding.codes.conditional import ConditionalCode, Prediction
from torch_gibq.coding.entropy_model import NUM_CENTROIDS, STORED_WIDTH, EntropyModel
from torch_gibq.coding.frame import as_packets
from torch_gibq.coding.grid_coder import Coded, GridCoder
from torch_gibq.coding.grids import GRID_STATES, Grid, grid_with
from torch_gibq.coding.request import check_size
from torch_gibq.coding.scales import SCALES
from torch_gibq.coding.steady_tables import LEAST_TOLERANCE, MOST_TOLERANCE, cells_for
from torch_gibq.coding.tokens import MAX_STEPS
from torch_gibq.errors import PacketError
from torch_gibq.fitting.conditional import fit_conditional
from torch_gibq.fitting.tables import searched_bank
from torch_gibq.functional.arguments import latent_like, read_prediction, read_step
from torch_gibq.functional.gradients import smooth_bits_of_prediction, straight_through

from .quantizer import Quantized, Quantizer

Step = float | Tensor | None


class ConditionalQuantizer(Quantizer[ConditionalCode]):
    """Codes each element of a latent with the table for its predicted scale, as a hyperprior model needs.

    Dimension 0 is the batch. ``scales`` and ``means`` broadcast to the latent, and ``means`` may be ``None``. The
    layer works at once, from Gaussian tables, and spends fewer bits after :meth:`fit`. Train and eval mode agree.

    Each call takes ``step`` in place of the layer's own: a number, or a tensor that broadcasts. Both ends must give the
    same. The sender's calls also take ``weights``, which say how much each element's error counts. The receiver need
    not know them. They can save about a bit an element, so a stronger contrast between regions needs a ``step`` map.

    Args:
        states: The size of the trellis, a power of two from 4 to 256. With 1, each element is rounded alone, to the
            neighbour with the less error plus code length. With 0, it goes to the nearest.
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

    is_fixed_rate = False
    takes_scales = True
    bits = math.inf
    """It has no budget: the step decides the rate."""

    _structure = ()
    _fit_results = ()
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
        super().__init__(1, checksum, -1, device, dtype)
        self.states = states
        self.step = step
        self.tolerance = tolerance
        self._finish_init()
        if not self.header.is_meta:
            self._take_tables(searched_bank(self.grid))

    @property
    def grid(self) -> Grid:
        return grid_with(self.states)

    @property
    def active_features(self) -> int:
        """All elements count as one feature."""
        return 1

    def fit(  # type: ignore[override]
        self, y: Any, scales: Tensor | None = None, means: Tensor | None = None, *, distributed: bool = True
    ) -> "ConditionalQuantizer":
        """Fit the tables to a latent at the layer's step, in one pass and bounded memory, and return the layer.

        ``y`` may instead be an iterable of batches, each ``(y, scales)`` or ``(y, scales, means)``.
        """

        def pairs(batches: Iterable[Sequence[Any]]) -> Iterator[tuple[Tensor, Tensor]]:
            for batch in batches:
                if not isinstance(batch, tuple | list) or len(batch) not in (2, 3):
                    raise ValueError("fit needs y and scales, or batches of (y, scales) or (y, scales, means).")
                prediction = self.prediction(*batch)
                yield ((batch[0] - prediction.mean) / prediction.step).float(), prediction.spread

        with self._named_errors():
            self._check_settings()
            model = fit_conditional(self.grid, pairs(y if scales is None else [(y, scales, means)]), distributed)
            self._take_tables(model)
        return self

    def forward(  # type: ignore[override]
        self,
        y: Tensor,
        scales: Tensor,
        means: Tensor | None = None,
        weights: Tensor | None = None,
        *,
        step: Step = None,
    ) -> Tensor:
        """Return ``quantize(y, scales, means, weights).values``."""
        if self._needs_whole_result():
            return self.quantize(y, scales, means, weights, step=step).values
        return self._rebuilt(self._search(y, scales, means, weights, step), y)

    def quantize(  # type: ignore[override]
        self,
        y: Tensor,
        scales: Tensor,
        means: Tensor | None = None,
        weights: Tensor | None = None,
        *,
        step: Step = None,
    ) -> Quantized:
        """Quantize ``y``. The bits of each sample are differentiable in ``y``, ``scales`` and ``means``."""
        coded = self._search(y, scales, means, weights, step)
        bits = self._prepared.bits([coded])
        if coded.original_steps.requires_grad or coded.prior.spread.requires_grad:
            smooth = smooth_bits_of_prediction(coded.original_steps, coded.prior.spread, self.grid.rounding_error)
            bits = straight_through(bits, smooth.flatten(1).sum(1))
        return self._reported(self._rebuilt(coded, y), coded.symbols, bits, bits.new_zeros(()))

    @torch.no_grad()
    def compress(  # type: ignore[override]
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
            prediction = self.prediction(y, scales, means, weights, step)
            check_size(len(y), y.shape[1:], 1, 1)
            passes = code.search(y, prediction)
            code.check(passes)
            return self.frame.write(code.write(passes), lambda: self._keys_of(passes[0]))

    @torch.no_grad()
    def decompress(  # type: ignore[override]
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
            like = latent_like(len(packets), scales, means)
            check_size(len(like), like.shape[1:], 1, 1)
            prediction = self.prediction(like, scales, means, step=step)
            try:
                passes = code.read([self.frame.body(packet) for packet in packets], prediction)
                self.frame.read(packets, lambda: self._keys_of(passes[0]))
            except PacketError as error:
                raise PacketError(f"{error}. Either it is damaged, or the sender had other tables or scales.") from None
        values = code.values(passes)
        lost = [index for index, packet in enumerate(packets) if packet is None]
        values[lost] = prediction.mean.expand_as(values)[lost].to(values.dtype)
        return values.to(like.dtype)

    def dequantize(  # type: ignore[override]
        self, symbols: Tensor, scales: Tensor, means: Tensor | None = None, *, step: Step = None
    ) -> Tensor:
        """Return the values that the ``symbols`` of :meth:`quantize` stand for. It exports."""
        code = self.code
        with self._named_errors():
            check_symbols(symbols)
            symbols = symbols.float()
            prediction = self.prediction(symbols, scales, means, step=step)
        return code.dequantize(symbols, prediction).to(scales.dtype)

    def prediction(
        self, y: Tensor, scales: Tensor, means: Tensor | None = None, weights: Tensor | None = None, step: Step = None
    ) -> Prediction:
        """Check the arguments of a call on a tensor like ``y``, and return them as :attr:`code` takes them."""
        grid_step = self.grid.unit * read_step(self.step if step is None else step)
        return read_prediction(y, scales, means, weights, grid_step)

    def _search(self, y: Tensor, scales: Tensor, means: Tensor | None, weights: Tensor | None, step: Step) -> Coded:
        if self._interceptor is not None:
            self._interceptor(self, y, (scales, means))
        code = self.code
        with self._named_errors():
            return code.search(y, self.prediction(y, scales, means, weights, step))[0]

    def _rebuilt(self, coded: Coded, y: Tensor) -> Tensor:
        return straight_through(self._prepared.values([coded]).detach().to(y.dtype), y)

    def _shared_state(self) -> list[Tensor]:
        model = self._prepared.coder.model
        return [model.cdf, model.centroids]

    def _keys_of(self, coded: Coded) -> list[int]:
        """The checksum covers the choice of tables, so scales that differ too much fail like damage."""
        key = self.fingerprint()
        return [zlib.crc32(tables.tobytes(), key) for tables in coded.prior.tables.byte().numpy(force=True)]

    def _take_tables(self, model: EntropyModel) -> None:
        self._assign({"probabilities": model.probabilities(), "centroids": model.centroids})

    def _blank_buffers(self) -> dict[str, tuple[int, ...]]:
        return {
            "probabilities": (len(SCALES), self.grid.contexts, STORED_WIDTH),
            "centroids": (len(SCALES), NUM_CENTROIDS),
        }

    def _prepare(self) -> ConditionalCode:
        self._check_buffer_shapes()
        if (self.centroids.abs() > MAX_STEPS).any():
            raise ValueError("'centroids' lie too far from their points.")
        model = EntropyModel.from_probabilities(self.probabilities, self.centroids)
        return ConditionalCode(GridCoder.of(self.grid, model), cells_for(self.tolerance))

    def _check_settings(self) -> None:
        check_choice("states", self.states, GRID_STATES)
        check_choice("checksum", self.checksum, (False, True))
        check_amount("step", self.step)
        check_amount("tolerance", self.tolerance)
        read_step(self.step)
        if not LEAST_TOLERANCE <= self.tolerance <= MOST_TOLERANCE:
            raise ValueError(f"tolerance must be from {LEAST_TOLERANCE} to {MOST_TOLERANCE}, but is {self.tolerance}.")
