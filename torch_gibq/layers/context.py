"""Quantization of maps and sequences, with each value predicted from those that were coded before it."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_gibq._checks import as_features
from torch_gibq._plain_checks import check_amount, check_choice, check_count
from torch_gibq._tensors import cpu_by_default, is_exporting
from torch_gibq.coding.codes.causal import CausalCode
from torch_gibq.coding.codes.context import ContextCode
from torch_gibq.coding.frame import ANY_LENGTH, Frame
from torch_gibq.coding.grids import GRID_STATES, Grid, TrellisGrid, grid_with
from torch_gibq.coding.range_coder import ENDING_BITS
from torch_gibq.coding.rates import step_of
from torch_gibq.coding.request import Counter, MaxBytes, Request, positions_of
from torch_gibq.coding.stream import Ends, Stream
from torch_gibq.fitting.context.causal import fit_causal, follow_causal_drift
from torch_gibq.fitting.context.channels import Goal, warn_of_poor_fit
from torch_gibq.fitting.context.fit import fit_context, follow_drift
from torch_gibq.fitting.context.pieces import Pieces, batches_of, sample_pieces
from torch_gibq.formats.context import buffer_shapes, code_as_state, code_from_state
from torch_gibq.functional.arguments import read_request
from torch_gibq.functional.gradients import smooth_bits_of_pass, straight_through
from torch_gibq.functional.origin import stored_origin

from .quantizer import Quantized, Quantizer


class _OnCpu:
    """The code stays there when the layer moves, since not every device has float64."""

    def __init__(self, code: ContextCode | CausalCode) -> None:
        self.code = code


class ContextQuantizer(Quantizer[_OnCpu]):
    """Codes a map or a sequence of any size in a few passes, and predicts each pass from those before it.

    :meth:`fit` learns the means and scales of the values from their neighbours and from other channels. It keeps a
    small network, a linear predictor or none, whichever does best on held-out data. The predictor works in fixed
    point, so it is the same on every machine. The layer keeps the squared error of the features small, and takes no
    targets. Train and eval mode agree. It runs on the CPU wherever its input is, and cannot be traced or exported.

    The sender's calls always take ``max_bytes``. Each packet then gets the step that fills it, coarser or finer.

    With ``causal=True``, each frame of a sequence is predicted from the frames before it alone, so :meth:`stream` can
    send it at once. The budget and the cap are then those of one frame's own packet.

    Args:
        num_features: Size of the input along ``dim``.
        bits_per_position: The mean length of a packet, over its number of positions.
        causal: Predict only from the past, linearly.
        states: The size of the trellis, a power of two from 4 to 256. With 1, each value is priced alone. With 0,
            values are only rounded, and the prediction changes nothing but their bits, which a causal layer cannot do.
        cap: Let no packet be longer than its positions' budget.
        checksum, dim: As for :class:`RateAllocatedECDQ`.

    Example:
        >>> z = torch.randn(32, 8, 64).cumsum(2)
        >>> quantizer = ContextQuantizer(8, bits_per_position=16, dim=1).fit(z)
        >>> torch.equal(quantizer.decompress(quantizer.compress(z), shape=z.shape[2:]), quantizer(z))
        True
    """

    name = "context"
    is_fixed_rate = False
    needs_sequences = True
    short_packet_options: ClassVar[dict[str, Any]] = {"causal": True, "states": 128}

    _settings = ("bits_per_position", "causal", "states", "cap", "checksum")
    _fit_results = ("has_origin", "bits", "position_axes", "group_edges", "is_rotated", "has_network")
    _watched = ("header", "origin", *buffer_shapes(1, Grid()))

    def __init__(
        self,
        num_features: int,
        bits_per_position: float,
        *,
        causal: bool = False,
        states: int = 32,
        cap: bool = False,
        checksum: bool = False,
        dim: int = -1,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(num_features, checksum, dim, device, dtype)
        self.bits_per_position = bits_per_position
        self.causal = causal
        self.states = states
        self.cap = cap
        self.bits = bits_per_position
        """Once it is fitted, this is the budget of a sample of the mean size that ``fit`` saw."""
        self.position_axes = 1
        self.group_edges = [0]
        self.is_rotated = False
        self.has_network = False
        self._finish_init()

    @classmethod
    def for_budget(
        cls, num_features: int, bits: float, *, rule: str, rows: int, positions: float = 1.0, **options: Any
    ) -> "ContextQuantizer":
        """Here ``bits`` counts for each position. The scale of the features says what they are worth, not a rule."""
        return cls(num_features, bits, **options)

    @property
    def grid(self) -> Grid:
        grid = grid_with(self.states)
        return replace(grid, stretch=self.num_features) if self.causal and isinstance(grid, TrellisGrid) else grid

    @property
    def predictor(self) -> str:
        """What the fit chose: ``"network"``, ``"linear"`` or ``"none"``."""
        self._require_fitted()
        if self.has_network:
            return "network"
        return "linear" if self.group_edges[-1] else "none"

    @property
    def step(self) -> float:
        """The step at which plain rounding would have about the layer's error."""
        code = self.code
        return code.step * step_of(code.level) / self.grid.unit

    @property
    def active_features(self) -> int:
        return self.num_features if self.fitted else 0

    @property
    def can_drift(self) -> bool:
        return not self.cap

    @property
    def frame(self) -> Frame:
        """A packet may always be given a limit."""
        bits_per_position = float(self.bits_per_position) if self.cap else None
        return Frame(bool(self.checksum), cap=ANY_LENGTH, bits_per_position=bits_per_position)

    def fit(
        self, x: Any, y: Any = None, *, targets: str = "auto", distributed: bool = True, progress: bool = True
    ) -> "ContextQuantizer":
        """Set the layer up from data, in one pass and bounded memory, and return it.

        Args:
            x: A tensor, or an iterable of batches of any sizes, each ``x``, ``(x, y)`` or ``(x, y, mask)``. A position
                counts only if the mask keeps all of its features.
            y, targets: They are accepted as for any layer, and are not used.
            distributed: As for :meth:`Quantizer.fit`.
            progress: Show a bar while the network learns, which can take a few minutes.
        """
        pieces = self._sample(x, distributed)
        goal = self._goal(pieces, progress)

        def fitted() -> dict[str, Any]:
            room = self._frame_room if self.cap else None
            code = fit_causal(pieces, goal, room) if self.causal else fit_context(pieces, goal)
            warn_of_poor_fit(type(self).__name__, code, pieces, goal)
            # The frames of a whole sequence share one ending.
            saved = ENDING_BITS + self.frame.checksum_bits if self.causal and not self.cap else 0
            bits = max(self.bits_per_position - saved, 0) * pieces.positions_per_sample
            return self._as_state(code) | stored_origin(pieces.origin, self.num_features) | {"bits": bits}

        return self._assign_fit(fitted, distributed)

    def fit_summary(self, summary: Any, distributed: bool = False) -> "ContextQuantizer":
        raise ValueError(f"{type(self).__name__} needs whole maps or sequences, and not rows. Call its fit.")

    def rebudget(self, x: Any, *, keep_values: bool = False, distributed: bool = True) -> "ContextQuantizer":
        """Bring the mean packet length back to the budget on data like ``x``, and return the layer.

        The predictor stays. The means, the overall scale and the tables follow the data, unless ``keep_values``.
        """
        code = self.code
        pieces = self._sample(x, distributed, self.origin.cpu().double().sum(0))
        goal = self._goal(pieces)

        def followed() -> dict[str, Any]:
            follow: Any = follow_causal_drift if self.causal else follow_drift
            new_code = follow(code, pieces, goal, keep_values)
            warn_of_poor_fit(type(self).__name__, new_code, pieces, goal)
            return self._as_state(new_code)

        return self._assign_fit(followed, distributed)

    def stream(self) -> Stream:
        """Return one end of a link that sends a packet for each frame. It gives what the layer does for the whole.

        Example:
            >>> z = torch.randn(32, 200, 8).cumsum(1)
            >>> quantizer = ContextQuantizer(8, bits_per_position=16, causal=True).fit(z)
            >>> up, down = quantizer.stream(), quantizer.stream()
            >>> frames = [down.decompress(up.compress(z[:, t : t + 1])) for t in range(5)]
            >>> torch.equal(torch.cat(frames, 1), quantizer(z[:, :5]))
            True
        """
        code = self.code
        if not self.causal:
            raise ValueError(f"{type(self).__name__}: a stream needs causal=True, since this layer looks ahead.")

        def to_rows(z: Any) -> np.ndarray:
            z, rows, _ = self._read(z, None, is_sent=True)
            return rows.numpy(force=True).reshape(len(z), *positions_of(z, self.dim), self.num_features)

        def from_rows(rows: np.ndarray) -> Tensor:
            request = Request(len(rows), rows.shape[1])
            return self._write_values(torch.from_numpy(rows), request, rows.shape[1:2], self.output_dtype)

        return Stream(code, self.frame, self.fingerprint(), Ends(to_rows, from_rows))

    def take_code(self, code: ContextCode) -> "ContextQuantizer":
        """Store a code that a codec has fitted on this layer's grid, and return the layer."""
        return self._assign_fit(lambda: self._as_state(code) | stored_origin(None, self.num_features), False)

    def dequantize(self, symbols: Tensor, mask: Tensor | None = None, *, counter: Counter = 0) -> Tensor:
        """Return the values that the ``symbols`` of :meth:`quantize` stand for."""
        if isinstance(symbols, Tensor) and abs(self.dim) < symbols.dim():
            rows = symbols.cpu().movedim(self.dim, -1)
            symbols = pad(rows, (0, int(rows.shape[-1] == self.code.num_symbols - 1))).movedim(-1, self.dim)
        return super().dequantize(symbols, mask, counter=counter)

    @property
    def _code(self) -> Any:
        return self._prepared.code

    @property
    def _frame_room(self) -> int:
        return int(min(self.bits_per_position - self.frame.checksum_bits, ANY_LENGTH) // 8)

    def _quantize(self, rows: Tensor, request: Request) -> Quantized:
        run = torch.compiler.disable(self._coded) if torch.compiler.is_compiling() else self._coded
        return run(rows, request)

    def _round(self, rows: Tensor, request: Request) -> Tensor:
        return self._quantize(rows, request).values

    @cpu_by_default()
    def _coded(self, rows: Tensor, request: Request) -> Quantized:
        code = self._code
        passes = code.search(rows, request)
        bits = code.bits(passes)
        if rows.requires_grad:
            # Tables are flat in their tails, so their own slope would not pull far values back.
            smooth = [smooth_bits_of_pass(code.coder, coded) for coded in passes]
            sums = [part.reshape(len(rows), -1).sum(1) for part in smooth if part.numel()]
            bits = straight_through(bits, sum(sums, torch.zeros(())))
        symbols = code.symbols(passes)
        if request.room is None:  # Every level is zero.
            symbols = symbols[..., :-1]
        bits = bits.to(self._like.device)
        return Quantized(straight_through(code.values(passes), rows), symbols, bits, bits.new_zeros(()))

    def _read(
        self, z: Any, mask: Tensor | None, counter: Counter = 0, max_bytes: MaxBytes = None, is_sent: bool = False
    ) -> tuple[Tensor, Tensor, Request]:
        if is_exporting():
            raise ValueError(f"{type(self).__name__} cannot be traced or exported: its passes depend on the size.")
        z = as_features(type(self).__name__, z, self.num_features, self.dim, self._like.device, self.has_origin)
        return super()._read(z.cpu(), mask, counter, max_bytes, is_sent)

    def _request(self, samples: int, shape: tuple[int, ...], mask: Tensor | None, counter: Counter) -> Request:
        if self.causal and len(shape) > 1:
            raise ValueError(f"causal=True needs sequences, with one position dimension, but got positions of {shape}.")
        return read_request(samples, shape, self.num_features, self.dim, mask, counter, torch.device("cpu"))

    def _write(self, rows: Tensor, shape: tuple[int, ...]) -> Tensor:
        return super()._write(rows, shape).to(self._like.device)

    @cpu_by_default()
    def _sample(self, x: Any, distributed: bool, origin: Tensor | None = None) -> Pieces:
        with self._named_errors():
            self._check_settings()
            return sample_pieces(batches_of(x, self.num_features, self.dim), distributed, origin)

    def _goal(self, pieces: Pieces, progress: bool = False) -> Goal:
        if self.causal:  # The fit counts the real packets of single frames.
            return Goal(self.grid, float(self.bits_per_position - self.frame.checksum_bits))
        with self._named_errors():
            payload = Frame(bool(self.checksum)).payload_bits(self.bits_per_position * pieces.positions_per_sample)
        return Goal(self.grid, max(payload - ENDING_BITS, 0) / pieces.positions_per_sample, progress=progress)

    def _as_state(self, code: ContextCode | CausalCode) -> dict[str, Any]:
        return code_as_state(code, self._blank_buffers())

    def _shared_state(self) -> list[Tensor]:
        code = self._code
        numbers = torch.tensor([code.step, code.level, self.position_axes, *self.group_edges], dtype=torch.float64)
        model = code.coder.model
        weights = [code.weights] if self.causal else code.weights
        return [numbers, code.mean, code.axes, code.deviation, code.octaves, *weights, model.cdf, model.centroids]

    def _blank_buffers(self) -> dict[str, tuple[int, ...]]:
        return super()._blank_buffers() | buffer_shapes(self.num_features, self.grid, self.causal)

    def _prepare(self) -> _OnCpu:
        self._check_buffer_shapes()
        state = self._own_state() | self._header_values()
        return _OnCpu(code_from_state(self.grid, state, self._frame_room))

    def _check_settings(self) -> None:
        super()._check_settings()
        check_amount("bits_per_position", self.bits_per_position)
        check_amount("bits", self.bits)
        check_choice("states", self.states, GRID_STATES)
        check_count("position_axes", self.position_axes, 1, 2)
        for name in ("causal", "cap", "is_rotated", "has_network"):
            check_choice(name, getattr(self, name), (False, True))
        if self.causal:
            check_choice("the states of a causal layer", self.states, GRID_STATES[1:])
            Frame(bool(self.checksum)).payload_bits(self.bits_per_position)
