"""The contract that every quantizer keeps."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_gibq._checks import check_amount, check_choice, check_count, check_features, check_symbols
from torch_gibq._tensors import is_traced
from torch_gibq.coding.codebook_arrays import CodebookArrays
from torch_gibq.coding.feature_arrays import FeatureArrays
from torch_gibq.coding.frame import Frame, as_packets, fingerprint, packet_keys
from torch_gibq.coding.request import (
    MAX_ELEMENTS,
    Counter,
    MaxBytes,
    Request,
    check_size,
    positions_of,
    read_request,
)
from torch_gibq.errors import PacketError
from torch_gibq.fitting.summary import Data

from .base import Layer, LayerT
from .observable import Observable
from .stored import PreparedT

QUANTIZERS: dict[str, type["Quantizer[Any]"]] = {}
"""Every subclass that has a ``name`` of its own, by that name."""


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


class Quantizer(Layer[PreparedT], Observable):
    """Turns features into packets of bytes and back; in a model, applies the error that this causes.

    Features lie on ``dim``, dimension 0 is the batch, and any others are positions that share the layer.
    Subclasses see float32 tensors of shape (samples, positions, features).

    Every call takes two optional arguments, which both ends must give alike:

    * ``mask``: true where a position is real, in the input's shape without ``dim`` (or with it, to choose
      single features). The rest is not read, costs no bits and comes out as zero.
    * ``counter``: a number for all packets or one for each, such as a frame number, that varies the dither.

    Under a ``cap``, the sender's calls also take ``max_bytes``, one number or one for each sample, which lowers it.
    """

    name: ClassVar[str]
    """What ``insert`` and ``fit_codec`` call it."""
    is_fixed_rate: ClassVar[bool]
    """Whether a packet's length follows from the shape and the mask alone."""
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

    _structure = ("num_features",)
    _settings: ClassVar[tuple[str, ...]] = ("checksum",)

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
        super().__init__(dim, device, dtype)
        self.num_features = num_features
        self.checksum = checksum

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
    def standby_features(self) -> Tensor | None:
        """Which features have so large a step that data like the fit's never reach it, if there can be any."""
        return None

    @property
    def encoder_loss_share(self) -> float:
        """The share of ``Quantized.loss`` whose gradient reaches the input."""
        return 1.0

    @property
    def frame(self) -> Frame:
        """The layout of its packets."""
        return Frame(bool(self.checksum), cap=int(self.bits // 8) if self.cap else None)

    def forward(
        self, z: Tensor, mask: Tensor | None = None, *, counter: Counter = 0, max_bytes: MaxBytes = None
    ) -> Tensor:
        """Return ``quantize(z, mask).values``."""
        # Activation checkpointing must replay the same operations, whether or not anyone still listens.
        if self._listeners or (torch.is_grad_enabled() and not is_traced()):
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
        result = Quantized(
            self._write_values(values, request, shape, z.dtype),
            self._write(symbols, shape).long(),
            bits + self.frame.checksum_bits,
            loss,
        )
        for listener in self._listeners:
            listener(self, result)
        return result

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
            if rows.numel() and not all(map(math.isfinite, rows.aminmax())):
                raise ValueError("cannot compress NaN or infinite values. Remove or mask them.")
            return self.frame.write(self._encode(rows, request), lambda: self._checksum_keys(request))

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
                values = self._decode_arrived(self.frame.read(packets, lambda: self._checksum_keys(request)), request)
            except PacketError as error:
                raise PacketError(
                    f"{error}. Either it is damaged, or the sender had another checkpoint, mask, counter or "
                    f"shape than {shape}."
                ) from None
        return self._write_values(values, request, shape, dtype or self.output_dtype)

    def dequantize(self, symbols: Tensor, mask: Tensor | None = None, *, counter: Counter = 0) -> Tensor:
        """Return the values that the ``symbols`` of :meth:`quantize` stand for in eval mode. It exports."""
        self._require_fitted()
        with self._named_errors():
            check_symbols(symbols)
            check_features("dequantize", symbols, self._num_symbols, self.dim)
            shape = positions_of(symbols, self.dim)
            request = self._request(symbols.shape[0], shape, mask, counter)
        rows = symbols.movedim(self.dim, -1).reshape(request.samples, request.positions, self._num_symbols)
        return self._write_values(self._dequantize(rows, request), request, shape, self.output_dtype)

    def as_arrays(self) -> FeatureArrays | CodebookArrays:
        """Return its code in a form that needs no torch."""
        raise ValueError(f"{type(self).__name__} has no form that runs without torch.")

    def settle(self, x: Data) -> None:
        """Restore the budget on this process after training, but keep the values that later layers have learned on."""
        self.rebudget(x, distributed=False)

    def rebudget(self: LayerT, x: Data, *, distributed: bool = True) -> LayerT:
        """Bring the mean packet length back to the budget on data like ``x``, and return the layer.

        Use it after training has moved the inputs. Unlike ``fit``, it keeps which features are sent and their
        relative precision, which later layers have adapted to. A fixed-rate layer is always on budget.
        """
        self._require_fitted()
        return self

    def round_rows(self, rows: Tensor) -> Tensor:
        """Quantize float32 (rows, features), each as a sample of one position, wherever ``dim`` is."""
        self._require_fitted()
        return self._round(rows[:, None], Request(len(rows), 1, room=self._room(None, len(rows))))[:, 0]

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
        return fingerprint(
            tensor.numpy(force=True) for tensor in self._shared_state() + [self.origin.float()] * self.has_origin
        )

    def _quantize(self, rows: Tensor, request: Request) -> Quantized:
        raise NotImplementedError

    def _round(self, rows: Tensor, request: Request) -> Tensor:
        """Return the values of :meth:`_quantize` alone."""
        raise NotImplementedError

    def _encode(self, rows: Tensor, request: Request) -> list[bytes]:
        raise NotImplementedError

    def _decode(self, payloads: Sequence[bytes], request: Request) -> Tensor:
        raise NotImplementedError

    @property
    def _num_symbols(self) -> int:
        raise NotImplementedError

    def _dequantize(self, symbols: Tensor, request: Request) -> Tensor:
        raise NotImplementedError

    def _usual_row(self) -> Tensor:
        """Return the best guess at the features when nothing is known of them."""
        return self._like.new_zeros(self.num_features, dtype=torch.float32)

    def _shared_state(self) -> list[Tensor]:
        """Return the tensors that decoding depends on."""
        raise NotImplementedError

    def _check_settings(self) -> None:
        check_count("num_features", self.num_features, most=MAX_ELEMENTS)
        check_choice("checksum", self.checksum, (False, True))

    def _upgrade_pickle(self) -> None:
        self.follows_transform = vars(self).pop("_follows_transform")
        super()._upgrade_pickle()

    def _checksum_keys(self, request: Request) -> list[int]:
        mask = np.ones((1, 1, 1), np.bool_) if request.mask is None else request.mask.numpy(force=True)
        wanted = np.broadcast_to(mask, (len(mask), request.positions, self.num_features))
        counters = torch.as_tensor(request.counter, device="cpu").flatten().numpy()
        return packet_keys(self.fingerprint(), wanted, counters, request.samples)

    def _request(self, samples: int, shape: tuple[int, ...], mask: Tensor | None, counter: Counter) -> Request:
        return read_request(samples, shape, self.num_features, self.dim, mask, counter, self._like.device)

    def _room(self, max_bytes: MaxBytes, samples: int) -> Tensor:
        if max_bytes is None:  # A compiled graph can follow this.
            return torch.tensor([int(self.frame.payload_bits(self.bits) // 8)], device="cpu")
        return torch.from_numpy(self.frame.room(max_bytes, samples))

    def _decode_arrived(self, payloads: list[Any], request: Request) -> Tensor:
        """Decode a lost packet as an empty one whose values are all masked, and then put a guess in its place."""
        if None not in payloads:
            return self._decode(payloads, request)
        arrived = torch.tensor([payload is not None for payload in payloads], device=self._like.device)[:, None, None]
        mask = arrived.expand(-1, request.positions, 1) if request.mask is None else arrived & request.mask
        values = self._decode([payload or b"" for payload in payloads], request._replace(mask=mask))
        return torch.where(arrived, values, self._usual_row())

    def _read(
        self, z: Any, mask: Tensor | None, counter: Counter = 0, max_bytes: MaxBytes = None, is_sent: bool = False
    ) -> tuple[Tensor, Tensor, Request]:
        """Return the input as a tensor, its float32 rows, and their description."""
        if self._interceptor is not None:
            self._interceptor(self, z, mask)
        z = self._checked_input(z)
        with self._named_errors():
            if is_sent:
                check_size(len(z), positions_of(z, self.dim), self.num_features, self.dim)
            request = self._request(z.shape[0], positions_of(z, self.dim), mask, counter)
            if self.cap or max_bytes is not None:
                request = request._replace(room=self._room(max_bytes, request.samples))
        rows = z.movedim(self.dim, -1).reshape(request.samples, request.positions, self.num_features)
        rows = self._moved_by_origin(rows, -1).float().contiguous()
        return z, rows if request.mask is None else torch.where(request.mask, rows, 0.0), request

    def _write(self, rows: Tensor, shape: tuple[int, ...]) -> Tensor:
        return rows.reshape(rows.shape[0], *shape, rows.shape[-1]).movedim(-1, self.dim)

    def _write_values(self, rows: Tensor, request: Request, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        rows = self._moved_by_origin(rows.to(torch.promote_types(dtype, torch.float32)), 1)
        if request.mask is not None:
            rows = torch.where(request.mask, rows, 0.0)
        if dtype == torch.float16:  # Rounding up must not turn a large finite input into infinity.
            rows = rows.clamp(-torch.finfo(dtype).max, torch.finfo(dtype).max)
        return self._write(rows, shape).to(dtype).contiguous()


def quantizer_named(name: str) -> type[Quantizer[Any]]:
    check_choice("quantizer", name, QUANTIZERS)
    return QUANTIZERS[name]


def build_quantizer(name: str, num_features: int, bits: float, **plan: Any) -> Quantizer[Any]:
    """Call :meth:`Quantizer.for_budget` on the quantizer of that name."""
    check_amount("bits", bits)
    return quantizer_named(name).for_budget(num_features, bits, **plan)
