"""The contract that every quantizer keeps."""

import math
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..coding import checksum as crc
from ..errors import PacketError
from ..theory.checks import check_choice, check_count
from .base import Layer, LayerT
from .summary import Data

MAX_ELEMENTS = 1 << 26
"""The most values (features times positions) in one packet."""
MAX_BATCH_ELEMENTS = 1 << 30
"""The most values in one call of ``compress`` or ``decompress``."""

Counter = int | Sequence[int] | Tensor


class Quantized(NamedTuple):
    """The result of :meth:`Quantizer.quantize`."""

    values: Tensor
    """What the receiver gets, in the input's shape and dtype. Gradients pass straight through."""
    symbols: Tensor
    """The integers that are sent, along ``dim``: one to a feature, or one to a block."""
    bits: Tensor
    """Ideal code length of each sample. A packet adds its ending on a whole byte."""
    loss: Tensor
    """The layer's own scalar term, to be added to the training loss."""


class Request(NamedTuple):
    """How a batch is laid out, which the sender and the receiver must agree on."""

    samples: int
    positions: int
    mask: Tensor | None
    """bool (samples, positions, 1 or features): what to send."""
    counter: Tensor
    """int64 (1 or samples, 1, 1)."""


class Quantizer(Layer):
    """Turns features into packets of bytes and back; in a model, applies the error that this causes.

    Features lie on ``dim``, dimension 0 is the batch, and any others are positions that share the layer.
    Subclasses see float32 tensors of shape (samples, positions, features).

    Every call takes two optional arguments, which both ends must give alike:

    * ``mask``: true where a position is real, in the input's shape without ``dim`` (or with it, to choose
      single features). The rest is not read, costs no bits and comes out as zero.
    * ``counter``: a number for all packets or one for each, such as a frame number, that varies the dither.
    """

    _structure = ("num_features",)
    _settings: ClassVar[tuple[str, ...]] = ("checksum",)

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
        # Module hooks would miss direct calls of ``quantize``, so ``record`` and ``calibrate`` use these.
        self._listeners: list[Callable[[Quantizer, Quantized], None]] = []
        self._interceptor: Callable[[Quantizer, Tensor, Tensor | None], None] | None = None
        self._follows_transform = False
        """Whether a transform in front decided what its features are worth, which ``fit`` would forget."""

    def forward(self, z: Tensor, mask: Tensor | None = None, *, counter: Counter = 0) -> Tensor:
        """Return ``quantize(z, mask).values``."""
        # Activation checkpointing must replay the same operations, whether or not anyone still listens.
        if self._listeners or (torch.is_grad_enabled() and not torch.compiler.is_compiling()):
            return self.quantize(z, mask, counter=counter).values
        rows, request = self._read(z, mask, counter)
        return self._write_values(self._round(rows, request), request, self._positions(z), z.dtype)

    def quantize(self, z: Tensor, mask: Tensor | None = None, *, counter: Counter = 0) -> Quantized:
        """Quantize ``z``, and report the symbols, the bits of each sample and the layer's loss."""
        rows, request = self._read(z, mask, counter)
        values, symbols, bits, loss = self._quantize(rows, request)
        shape = self._positions(z)
        result = Quantized(
            self._write_values(values, request, shape, z.dtype),
            self._write(symbols, shape).long(),
            bits + self._checksum_bits,
            loss,
        )
        for listener in self._listeners:
            listener(self, result)
        return result

    @torch.no_grad()
    def compress(self, z: Tensor, mask: Tensor | None = None, *, counter: Counter = 0) -> list[bytes]:
        """Return one packet per sample, each decodable alone. Train mode makes no difference.

        Raises:
            ValueError: If ``z`` holds NaN, infinity or a value too large to code.
        """
        self._require_input(z, self.num_features)
        self._check_size(len(z), self._positions(z))
        rows, request = self._read(z, mask, counter)
        if rows.numel() and not all(map(math.isfinite, rows.aminmax())):
            raise self._error("cannot compress NaN or infinite values. Remove or mask them.")
        packets = self._encode(rows, request)
        return crc.seal(packets, self._checksum_keys(request)) if self.checksum else packets

    @torch.no_grad()
    def decompress(
        self,
        packets: Sequence[bytes],
        shape: Sequence[int] = (),
        mask: Tensor | None = None,
        *,
        counter: Counter = 0,
        dtype: torch.dtype | None = None,
    ) -> Tensor:
        """Return exactly what the sender's layer gave in eval mode.

        Args:
            packets: From :meth:`compress`, in any order and number.
            shape: The position dimensions, such as ``(height, width)``.
            dtype: Of the result; by default, the one that the layer was last cast to.

        Raises:
            PacketError: If a packet is seen to be damaged or foreign. Without ``checksum``, such a packet
                may instead decode to other finite values.
        """
        self._require_fitted()
        packets = as_packets(packets, self)
        self._check_size(len(packets), shape)
        shape = tuple(map(int, shape))
        request = self._request(len(packets), shape, mask, counter)
        try:
            payloads = crc.unseal(packets, self._checksum_keys(request)) if self.checksum else packets
            values = self._decode(payloads, request)
        except PacketError as error:
            raise PacketError(
                f"{type(self).__name__}: {error}. Either it is damaged, or the sender had another "
                f"checkpoint, mask, counter or shape than {shape}."
            ) from None
        return self._write_values(values, request, shape, dtype or self._like.dtype)

    def rebudget(self: LayerT, x: Data, *, distributed: bool = True) -> LayerT:
        """Bring the mean packet length back to the budget on data like ``x``, and return the layer.

        Use it after training has moved the inputs. Unlike ``fit``, it keeps which features are sent and their
        relative precision, which later layers have adapted to. A fixed-rate layer is always on budget.
        """
        self._require_fitted()
        return self

    def _quantize(self, rows: Tensor, request: Request) -> Quantized:
        raise NotImplementedError

    def _round(self, rows: Tensor, request: Request) -> Tensor:
        """The values of ``_quantize`` alone."""
        raise NotImplementedError

    def _round_rows(self, rows: Tensor) -> Tensor:
        """Quantize float32 (rows, features), each as a sample of one position."""
        return self._round(rows[:, None], self._request(len(rows), (), None, 0))[:, 0]

    def _encode(self, rows: Tensor, request: Request) -> list[bytes]:
        raise NotImplementedError

    def _decode(self, packets: Sequence[bytes], request: Request) -> Tensor:
        raise NotImplementedError

    def _shared_state(self) -> list[Tensor]:
        """The tensors that decoding depends on."""
        raise NotImplementedError

    def _check_settings(self) -> None:
        check_count("num_features", self.num_features, most=MAX_ELEMENTS)
        check_choice("checksum", self.checksum, (False, True))

    @property
    def _checksum_bits(self) -> int:
        return 8 * crc.CHECKSUM_BYTES * self.checksum

    def _checksum_keys(self, request: Request) -> list[int]:
        mask = np.ones((1, 1, 1), np.bool_) if request.mask is None else request.mask.cpu().numpy()
        wanted = np.broadcast_to(mask, (len(mask), request.positions, self.num_features))
        return crc.packet_keys(self._shared_state(), wanted, request.counter.flatten(), request.samples)

    def _positions(self, z: Tensor) -> tuple[int, ...]:
        return tuple(z.movedim(self.dim, -1).shape[1:-1])

    def _check_size(self, samples: int, shape: Sequence[int]) -> None:
        if (
            not isinstance(shape, Sequence | np.ndarray)
            or not all(isinstance(size, Integral) and size >= 0 for size in shape)
            or abs(self.dim) > len(shape) + 1
        ):
            raise self._error(f"shape must list the sizes of the positions around dim={self.dim}, but is {shape}.")
        elements = self.num_features * math.prod(max(1, int(size)) for size in shape)
        if elements > MAX_ELEMENTS or samples * elements > MAX_BATCH_ELEMENTS:
            raise self._error(
                f"{samples} samples of {elements} values exceed the limits of {MAX_ELEMENTS} values a "
                f"packet and {MAX_BATCH_ELEMENTS} a call. Use smaller tiles or batches."
            )

    def _request(self, samples: int, shape: tuple[int, ...], mask: Tensor | None, counter: Counter) -> Request:
        device, positions = self._like.device, math.prod(shape)
        if mask is not None:
            given = mask = torch.as_tensor(mask)
            mask = mask.movedim(self.dim, -1) if mask.dim() == len(shape) + 2 else mask[..., None]
            if mask.shape[:-1] != (samples, *shape) or mask.shape[-1] not in (1, self.num_features):
                raise self._error(f"the mask must have shape {(samples, *shape)}, but has {tuple(given.shape)}.")
            mask = mask.reshape(samples, positions, mask.shape[-1]).to(device, torch.bool)
        return Request(samples, positions, mask, self._counters(counter, samples))

    def _counters(self, counter: Counter, samples: int) -> Tensor:
        device = self._like.device
        if isinstance(counter, int) and -(1 << 63) <= counter < 1 << 63:
            return torch.full((1, 1, 1), counter, dtype=torch.long, device=device)
        try:
            counters = torch.as_tensor(counter, device=device).flatten()
        except (TypeError, ValueError, RuntimeError) as error:
            raise self._error(f"counter must hold 64-bit integers, but is {counter!r:.60}.") from error
        if counters.shape[0] not in (1, samples) or (counters.is_floating_point() and samples):
            raise self._error(f"counter must be one integer or {samples}, but is {len(counters)} of {counters.dtype}.")
        return counters.long()[:, None, None]

    def _read(self, z: Tensor, mask: Tensor | None, counter: Counter) -> tuple[Tensor, Request]:
        if self._interceptor is not None:
            self._interceptor(self, z, mask)
        self._require_input(z, self.num_features)
        request = self._request(z.shape[0], self._positions(z), mask, counter)
        rows = z.movedim(self.dim, -1).reshape(request.samples, request.positions, self.num_features)
        rows = rows.float().contiguous()
        return rows if request.mask is None else torch.where(request.mask, rows, 0.0), request

    def _write(self, rows: Tensor, shape: tuple[int, ...]) -> Tensor:
        return rows.reshape(rows.shape[0], *shape, rows.shape[-1]).movedim(-1, self.dim)

    def _write_values(self, rows: Tensor, request: Request, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        if request.mask is not None:
            rows = torch.where(request.mask, rows, 0.0)
        if dtype == torch.float16:  # Rounding up must not turn a large finite input into infinity.
            rows = rows.clamp(-torch.finfo(dtype).max, torch.finfo(dtype).max)
        return self._write(rows, shape).to(dtype).contiguous()


def straight_through(values: Tensor, inputs: Tensor) -> Tensor:
    """Exactly ``values``, with the gradient of ``inputs``. A NaN or infinite input gives NaN."""
    return values + (inputs - inputs.detach())


def as_packets(packets: Any, owner: object) -> list[bytes]:
    """Return ``packets`` as a list of ``bytes``, or say what ``owner`` got instead."""
    is_list = isinstance(packets, Iterable) and not isinstance(packets, bytes | bytearray | memoryview | str)
    items: list[Any] = list(packets) if is_list else [None]
    kinds = set(map(type, items))
    if not all(issubclass(kind, bytes | bytearray | memoryview) for kind in kinds):
        raise ValueError(
            f"{type(owner).__name__}: expected a list of bytes, one to a sample, but got {packets!r:.60}. "
            "Wrap a single packet in a list."
        )
    return items if kinds <= {bytes} else [bytes(item) for item in items]
