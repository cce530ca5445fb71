"""The contract that every quantizer keeps."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_gibq._checks import as_features, check_dim, check_features, check_symbols
from torch_gibq._plain_checks import check_amount, check_choice, check_count
from torch_gibq._tensors import fitting_mode, is_traced
from torch_gibq.coding.codes.features import FeatureCode, decode_arrived
from torch_gibq.coding.frame import ANY_LENGTH, Frame, as_packets, fingerprint, packet_keys
from torch_gibq.coding.request import MAX_ELEMENTS, Counter, MaxBytes, Request, check_finite, check_size, positions_of
from torch_gibq.errors import PacketError
from torch_gibq.fitting.budget import in_samples
from torch_gibq.fitting.summary import Data, Needs, Summary, summarize
from torch_gibq.fitting.warnings import FEWEST_ROWS, rehearsing, warn_if_little_better
from torch_gibq.functional.arguments import read_request
from torch_gibq.functional.origin import from_origin, from_zero, stored_origin
from torch_gibq.runtime.stored_code import StoredCode

from .stored import PreparedT, StoredModule

QuantizerT = TypeVar("QuantizerT", bound="Quantizer[Any]")

QUANTIZERS: dict[str, type["Quantizer[Any]"]] = {}
"""Every subclass that has a ``name`` of its own, by that name."""
AUTO = "auto"
"""In place of a quantizer's name, it asks for the best on held-out data."""
_MOST_BITS_FOR_CODEBOOKS = 128
_CHECKED_ELEMENTS = 1 << 18
_ROWS_THAT_CODES_CAN_LEARN = 1 << 11


class Quantized(NamedTuple):
    """The result of :meth:`Quantizer.quantize`."""

    values: Tensor
    """What the receiver gets, in the input's shape and dtype. Gradients pass straight through."""
    symbols: Tensor
    """The integers that are sent, along ``dim``: one to a feature or block. A cap adds two for the packet's step."""
    bits: Tensor
    """The ideal code length of each sample. A packet adds its ending on a whole byte."""
    loss: Tensor
    """The layer's own scalar term, to be added to the training loss."""


class Quantizer(StoredModule[PreparedT]):
    """Turns features into packets of bytes and back; in a model, applies the error that this causes.

    Features lie on ``dim``, dimension 0 is the batch, and any others are positions that share the layer.
    The layer holds the state, and its ``code`` does the work on float32 (samples, positions, features).

    Every call takes two optional arguments, which both ends must give alike:

    * ``mask``: true where a position is real, in the input's shape without ``dim`` (or with it, to choose
      single features). The rest is not read, costs no bits and comes out as zero.
    * ``counter``: a number for all packets or one for each, such as a frame number, that varies the dither.

    Under a ``cap``, the sender's calls also take ``max_bytes``, one number or one for each sample, which lowers it.
    A :class:`ConditionalQuantizer` has the same calls, which take scales and means in place of these arguments.
    """

    name: ClassVar[str]
    """What ``insert`` and ``fit_codec`` call it."""
    is_fixed_rate: ClassVar[bool]
    """Whether a packet's length follows from the shape and the mask alone."""
    takes_scales: ClassVar[bool] = False
    """Whether its calls need a prediction for each value, so that it cannot stand for a quantizer of features."""
    needs_sequences: ClassVar[bool] = False
    """Whether it is fitted on whole maps or sequences, and not on a summary of their rows."""
    summary_rows: ClassVar[int] = 1 << 15
    """How many rows a pipeline should keep to fit it."""
    short_packet_options: ClassVar[dict[str, Any]] = {}
    """The constructor arguments that pay where a packet holds few values."""
    bits: float
    """The mean packet length, or under a cap the largest."""
    cap: bool = False
    dither: bool = False
    """Whether its error is noise that is independent of the input."""
    follows_transform: bool = False
    """Whether a transform in front decided what its features are worth, which ``fit`` would forget."""

    num_features: int = 1
    dim: int = -1
    has_origin: bool = False
    origin: Tensor
    """Two rows whose sum is taken from the input first, if it lies too far from zero for float32."""

    _structure: ClassVar[tuple[str, ...]] = ("num_features",)
    _settings: ClassVar[tuple[str, ...]] = ("checksum",)
    _fit_results: ClassVar[tuple[str, ...]] = ("has_origin",)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "name" in vars(cls):
            QUANTIZERS.setdefault(cls.name, cls)

    def __init__(
        self,
        num_features: int,
        checksum: bool,
        dim: int,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__(device, dtype)
        check_dim(type(self).__name__, dim)
        self.num_features = num_features
        self.checksum = checksum
        self.dim = dim
        self._listeners: list[Callable[[Any, Quantized], None]] = []
        self._interceptor: Callable[[Any, Tensor, Any], None] | None = None

    @classmethod
    def for_budget(
        cls, num_features: int, bits: float, *, rule: str, rows: int, positions: float = 1.0, **options: Any
    ) -> "Quantizer[Any]":
        """Build the layer that spends ``bits`` a sample best, when it will be fitted on ``rows`` rows.

        ``options`` go to the constructor and override the choices made here. The layer may take fewer than
        ``num_features``, as :meth:`arrange` says.
        """
        raise NotImplementedError

    @classmethod
    def for_checkpoint(cls, num_features: int) -> "Quantizer[Any]":
        """Build a layer that a checkpoint can be loaded into. Loading brings the budget and all other settings."""
        with torch.random.fork_rng([]):
            return cls.for_budget(num_features, 0, rule="mse", rows=2)

    @property
    def active_features(self) -> int:
        """How many features are sent."""
        raise NotImplementedError

    @property
    def has_learned(self) -> bool:
        """Whether a fit or training has made it what it is."""
        return self.fitted

    @property
    def standby_features(self) -> Tensor | None:
        """Which features have so large a step that data like the fit's never reach it, if there can be any."""
        return None

    @property
    def encoder_loss_share(self) -> float:
        """The share of ``Quantized.loss`` whose gradient reaches the input."""
        return 1.0

    @property
    def can_drift(self) -> bool:
        """Whether its packets grow and shrink with its input, so that training must put a price on bits."""
        return not self.is_fixed_rate and self.frame.cap is None

    @property
    def frame(self) -> Frame:
        """The layout of its packets."""
        return Frame(bool(self.checksum), cap=int(self.bits // 8) if self.cap else None)

    @property
    def code(self) -> Any:
        """The stateless code that it works with."""
        self._require_fitted()
        return self._code

    def fit(self: QuantizerT, x: Data, y: Any = None, *, targets: str = "auto", distributed: bool = True) -> QuantizerT:
        """Set the layer up from data, in one pass and bounded memory, and return it.

        It warns if the result is little better than sending nothing.

        Args:
            x: Inputs: a tensor, an array, a data frame, or an iterable of batches, each ``x``, ``(x, y)`` or
                ``(x, y, mask)``. ``Moments`` stand for Gaussian data with known covariances.
            y: Real targets, or class labels, for each sample or each position.
            targets: Whether ``y`` holds ``"classes"`` or ``"values"``. By default one column of integers is classes.
            distributed: If a process group is running, all ranks call ``fit``, each with its own shard, and
                end with the same state. Pass ``False`` to fit on one rank alone.

        Raises:
            ValueError: If the data do not suit the layer, which then stays as it was.
        """
        summary = self._summarize(x, y, distributed, targets=targets)
        self.fit_summary(summary, distributed)
        if self.active_features:
            self._check_fit(summary)
        return self

    def fit_summary(self: QuantizerT, summary: Summary, distributed: bool = False) -> QuantizerT:
        """Like :meth:`fit`, from data that have been read already."""
        return self._assign_fit(
            lambda: self._fit(summary) | stored_origin(summary.origin, self.num_features), distributed
        )

    def rebudget(self: QuantizerT, x: Data, *, keep_values: bool = False, distributed: bool = True) -> QuantizerT:
        """Bring the mean packet length back to the budget on data like ``x``, and return the layer.

        Use it after training has moved the inputs. Unlike ``fit``, it keeps which features are sent and their
        relative precision, which later layers have adapted to. A fixed-rate layer is always on budget.

        Args:
            keep_values: Also keep the means and centroids where that is possible, as after fine-tuning.
        """
        self._require_fitted()
        return self

    def settle(self, x: Data) -> None:
        """Another name for ``rebudget(x, keep_values=True, distributed=False)``."""
        self.rebudget(x, keep_values=True, distributed=False)

    def forward(
        self, z: Tensor, mask: Tensor | None = None, *, counter: Counter = 0, max_bytes: MaxBytes = None
    ) -> Tensor:
        """Return ``quantize(z, mask).values``."""
        if self._needs_whole_result():
            return self.quantize(z, mask, counter=counter, max_bytes=max_bytes).values
        z, rows, request = self._read(z, mask, counter, max_bytes)
        return self._write_values(self._round(rows, request), request, positions_of(z, self.dim), z.dtype)

    def quantize(
        self, z: Tensor, mask: Tensor | None = None, *, counter: Counter = 0, max_bytes: MaxBytes = None
    ) -> Quantized:
        """Quantize ``z``, and report the symbols, the bits of each sample and the layer's loss."""
        z, rows, request = self._read(z, mask, counter, max_bytes)
        values, symbols, bits, loss = self._quantize(rows, request)
        shape = positions_of(z, self.dim)
        values = self._write_values(values, request, shape, z.dtype)
        return self._reported(values, self._write(symbols, shape), bits, loss)

    @torch.no_grad()
    def compress(
        self, z: Tensor, mask: Tensor | None = None, *, counter: Counter = 0, max_bytes: MaxBytes = None
    ) -> list[bytes]:
        """Return one packet per sample, each decodable alone. Train mode makes no difference.

        Raises:
            ValueError: If ``z`` holds NaN, infinity or a value too large to code.
        """
        _, rows, request = self._read(z, mask, counter, max_bytes, is_sent=True)
        with self._named_errors():
            check_finite(rows, can_mask=True)
            return self.frame.write(self._code.encode(rows, request), lambda: self._checksum_keys(request))

    @torch.no_grad()
    def decompress(
        self,
        packets: Sequence[bytes | None],
        shape: Sequence[int] = (),
        mask: Tensor | None = None,
        *,
        counter: Counter = 0,
        dtype: torch.dtype | None = None,
    ) -> Tensor:
        """Return exactly what the sender's layer gave in eval mode.

        Args:
            packets: The results of :meth:`compress`, in any order and number. ``None`` is a lost packet, which
                gives the usual values.
            shape: The position dimensions, such as ``(height, width)``.
            dtype: The result's dtype; by default, the one that the layer was last cast to.

        Raises:
            PacketError: If a packet is seen to be damaged or foreign. Without ``checksum``, such a packet
                may instead decode to other finite values.
        """
        self._require_fitted()
        with self._named_errors():
            packets = as_packets(packets)
            check_size(len(packets), shape, self.num_features, self.dim)
            shape = tuple(map(int, shape))
            request = self._request(len(packets), shape, mask, counter)
            try:
                payloads = self.frame.read(packets, lambda: self._checksum_keys(request))
                values = decode_arrived(self._code, payloads, request)
            except PacketError as error:
                raise PacketError(
                    f"{error}. Either it is damaged, or the sender had another checkpoint, mask, counter or "
                    f"shape than {shape}."
                ) from None
        return self._write_values(values, request, shape, dtype or self.output_dtype)

    def dequantize(self, symbols: Tensor, mask: Tensor | None = None, *, counter: Counter = 0) -> Tensor:
        """Return the values that the ``symbols`` of :meth:`quantize` stand for in eval mode. It exports."""
        code = self.code
        with self._named_errors():
            check_symbols(symbols)
            self._check_symbols(symbols)
            check_features("dequantize", symbols, code.num_symbols, self.dim)
            shape = positions_of(symbols, self.dim)
            request = self._request(symbols.shape[0], shape, mask, counter)
        rows = symbols.movedim(self.dim, -1).reshape(request.samples, request.positions, code.num_symbols)
        return self._write_values(code.dequantize(rows, request), request, shape, self.output_dtype)

    def as_arrays(self) -> FeatureCode:
        """Return its code as the runtime builds it, which needs no torch, or raise ``ValueError`` if there is none."""
        return StoredCode.of(self.code).build(self.frame.room_of_code)

    def round_rows(self, rows: Tensor) -> Tensor:
        """Quantize float32 (rows, features), each as a sample of one position, wherever ``dim`` is."""
        self._require_fitted()
        return self._round(rows[:, None], Request(len(rows), 1))[:, 0]

    def arrange(self, ranked: Tensor) -> Tensor:
        """Return which of some features, listed from the strongest, to give the layer, and in what order."""
        return ranked

    def count_codes(self, symbols: Tensor | None) -> Tensor:
        """Return how often ``Quantized.symbols`` uses each code of each codebook. Without one, that is empty."""
        return self._like.new_zeros(0, dtype=torch.long)

    def warn_if_far_from(self, bits: float, positions: float) -> None:
        """Warn if :meth:`for_budget` could not come near ``bits``. A variable-rate layer warns when it is fitted."""

    def fingerprint(self) -> int:
        """Return a CRC-32 of all that decoding depends on."""
        self._require_fitted()
        origin = [self.origin.float()] if self.has_origin else []
        return fingerprint([*self._shared_state(), *origin])

    @contextlib.contextmanager
    def listening(self, listener: Callable[[Any, Quantized], None]) -> Iterator[None]:
        """Call ``listener(layer, result)`` after each ``forward`` and ``quantize``. A hook would miss the second."""
        self._listeners.append(listener)
        try:
            yield
        finally:
            self._listeners.remove(listener)

    @contextlib.contextmanager
    def intercepting(self, interceptor: Callable[[Any, Tensor, Any], None]) -> Iterator[None]:
        """Call ``interceptor(layer, z, context)`` on each input in the block, even before the layer is fitted.

        The context is what the layer takes besides ``z``: a mask, or the scales and means.
        """
        self._interceptor = interceptor
        try:
            yield
        finally:
            self._interceptor = None

    def extra_repr(self) -> str:
        return super().extra_repr() if self.takes_scales else f"{super().extra_repr()}, dim={self.dim}"

    # A subclass defines these.

    @property
    def _code(self) -> Any:
        """A ``FeatureCode``, as of the last call of :meth:`_require_fitted`."""
        return self._prepared

    def _needs(self) -> Needs:
        """Return what ``summarize`` must gather for :meth:`_fit`."""
        raise NotImplementedError

    def _fit(self, summary: Summary) -> dict[str, Any]:
        """Return the layer's new tensors and attributes by name, and change nothing."""
        raise NotImplementedError

    def _quantize(self, rows: Tensor, request: Request) -> Quantized:
        """Run the code, and give its results their gradients."""
        raise NotImplementedError

    def _round(self, rows: Tensor, request: Request) -> Tensor:
        """Return the values of :meth:`_quantize` alone."""
        raise NotImplementedError

    def _shared_state(self) -> list[Tensor]:
        """Return the tensors that decoding depends on."""
        raise NotImplementedError

    def _check_symbols(self, symbols: Tensor) -> None:
        """Raise ``ValueError`` if some of them mean nothing."""

    def _check_settings(self) -> None:
        check_count("num_features", self.num_features, most=MAX_ELEMENTS)
        check_choice("checksum", self.checksum, (False, True))
        check_choice("has_origin", self.has_origin, (False, True))

    def _blank_buffers(self) -> dict[str, tuple[int, ...]]:
        return {"origin": (2, self.num_features)}

    # The rest is the mechanism.

    def _upgrade_pickle(self) -> None:
        self.follows_transform = vars(self).pop("_follows_transform")
        super()._upgrade_pickle()

    def _summarize(self, x: Data, y: Any, distributed: bool, **options: Any) -> Summary:
        with self._named_errors():
            self._check_settings()
            return summarize(x, y, self._needs(), dim=self.dim, distributed=distributed, **options)

    @fitting_mode()
    def _check_fit(self, summary: Summary) -> None:
        """Warn if the fit is of little use. Where that may be so, a copy is fitted without some rows to try it on."""
        held_out = summary.rows[: min(_CHECKED_ELEMENTS // self.num_features, len(summary.rows) // 4)]
        if len(held_out) < FEWEST_ROWS:
            return
        trial = self._checked_copy(self._own_state())
        trial.training = False
        samples = in_samples(held_out, summary.positions)

        def lost_share() -> float:
            quantized = trial._round(samples, Request(*samples.shape[:2]))
            return summary.lost_share(samples.flatten(0, 1), quantized.flatten(0, 1))

        may_know_rows = self.is_fixed_rate and len(summary.rows) < _ROWS_THAT_CODES_CAN_LEARN
        if lost_share() < 1 / 2 and not may_know_rows:
            return
        with rehearsing(), contextlib.suppress(ValueError):  # The other rows may be too few for the codes.
            trial.fit_summary(replace(summary, rows=summary.rows[len(held_out) :]))
        advice = "Give it more bits or more data, or fewer features."
        warn_if_little_better(type(self).__name__, "relative error", lost_share(), 1, len(held_out), advice)

    def _needs_whole_result(self) -> bool:
        """Activation checkpointing must replay the same operations, whether or not anyone still listens."""
        return bool(self._listeners) or (torch.is_grad_enabled() and not is_traced())

    def _reported(self, values: Tensor, symbols: Tensor, payload_bits: Tensor, loss: Tensor) -> Quantized:
        result = Quantized(values, symbols.long(), payload_bits + self.frame.checksum_bits, loss)
        for listener in self._listeners:
            listener(self, result)
        return result

    def _checksum_keys(self, request: Request) -> list[int]:
        return packet_keys(self.fingerprint(), request, self.num_features, self.needs_sequences)

    def _request(self, samples: int, shape: tuple[int, ...], mask: Tensor | None, counter: Counter) -> Request:
        return read_request(samples, shape, self.num_features, self.dim, mask, counter, self._like.device)

    def _read(
        self, z: Any, mask: Tensor | None, counter: Counter = 0, max_bytes: MaxBytes = None, is_sent: bool = False
    ) -> tuple[Tensor, Tensor, Request]:
        """Return the input as a tensor, its float32 rows, and their description."""
        if self._interceptor is not None:
            self._interceptor(self, z, mask)
        self._require_fitted()
        z = as_features(type(self).__name__, z, self.num_features, self.dim, self._like.device, self.has_origin)
        with self._named_errors():
            shape = positions_of(z, self.dim)
            if is_sent:
                check_size(len(z), shape, self.num_features, self.dim)
            request = self._request(z.shape[0], shape, mask, counter)
            frame = self.frame
            if self.follows_transform and self.cap:  # The frame around it has set the limit, which may follow the size.
                frame = replace(frame, cap=ANY_LENGTH)
            request = frame.limited(request, max_bytes)
        rows = z.movedim(self.dim, -1).reshape(request.samples, request.positions, self.num_features)
        if self.has_origin:
            rows = from_origin(rows, self.origin)
        rows = rows.float().contiguous()
        if request.mask is not None:
            rows = torch.where(request.mask, rows, 0.0)
        return z, rows, request

    def _write(self, rows: Tensor, shape: tuple[int, ...]) -> Tensor:
        return rows.reshape(rows.shape[0], *shape, rows.shape[-1]).movedim(-1, self.dim)

    def _write_values(self, rows: Tensor, request: Request, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        if self.has_origin:
            rows = from_zero(rows.to(torch.promote_types(dtype, torch.float32)), self.origin)
        if request.mask is not None:
            rows = torch.where(request.mask, rows, 0.0)
        if dtype == torch.float16:  # Rounding up must not turn a large finite input into infinity.
            rows = rows.clamp(-torch.finfo(dtype).max, torch.finfo(dtype).max)
        return self._write(rows, shape).to(dtype).contiguous()


def check_quantizer_of_features(quantizer: Any) -> None:
    if not isinstance(quantizer, Quantizer) or quantizer.takes_scales:
        raise ValueError(f"expected a torch_gibq quantizer of features, but got a {type(quantizer).__name__}.")


def quantizer_named(name: str) -> type[Quantizer[Any]]:
    check_choice("quantizer", name, QUANTIZERS)
    return QUANTIZERS[name]


def quantizers_to_try(name: str, bits: float, options: dict[str, Any]) -> list[str]:
    """Return the names that ``name`` stands for, with the likeliest first. ``options`` are for their constructors."""
    check_amount("bits", bits)
    check_choice("quantizer", name, [*QUANTIZERS, AUTO])
    if name != AUTO:
        return [name]
    if own := sorted(options.keys() - {"cap", "checksum"}):
        raise ValueError(f"{', '.join(own)} would not suit every quantizer that 'auto' tries. Name one of them.")
    names = ["trellis", "ecdq", "d4"]
    return names if options.get("cap") or bits > _MOST_BITS_FOR_CODEBOOKS else [*names, "block_vq"]


def build_quantizer(name: str, num_features: int, bits: float, **plan: Any) -> Quantizer[Any]:
    """Call :meth:`Quantizer.for_budget` on the quantizer of that name."""
    check_amount("bits", bits)
    return quantizer_named(name).for_budget(num_features, bits, **plan)
