"""The two ends of a stream. Each keeps its own cache, so that a new token costs one small packet.

A stream's packet opens with its number, and its checksum starts from all packets before it. So one that is lost,
repeated, out of order or from another stream is noticed. docs/formats.md has the layout.
"""

import functools
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gibq.coding.frame import CHECKSUM_BYTES, Frame, as_packets
from torch_gibq.coding.request import MaxBytes
from torch_gibq.errors import PacketError
from torch_gibq.surgery.tracing.language import (
    MASK,
    POSITIONS,
    cache_argument,
    fill_skipped_layers,
    is_causal,
    is_encoder_decoder,
    new_cache,
)

from .half import Half

_NUMBERS = 128
"""Packets count modulo this. The top bit of the number's byte says that a header follows."""
_SHORT_CHECKSUM = 2


class _History(NamedTuple):
    """What both ends know of the tokens so far."""

    length: int = 0
    mask: Tensor | None = None
    next_position: Tensor | int = 0


class _Stream:
    def __init__(self, half: Half) -> None:
        site, name = half.site, cache_argument(half.model)
        if name is None or not (is_causal(half.model) or is_encoder_decoder(half.model)):
            raise ValueError(f"a stream needs a language model with a cache, which {type(half.model).__name__} lacks.")
        self._half, self._cache_name, self._is_causal = half, name, is_causal(half.model)
        if not self._is_causal:
            check_cut_is_in_encoder(half)
        elif not site.cut.is_one_layer:
            raise ValueError(f"a stream needs a cut after one whole block, but this one joins {site.cut.layers}.")
        self._keys_and_values: Any = new_cache(half.model) if self._is_causal else None
        self._frame = Frame(True, "always", site.cap, CHECKSUM_BYTES if site.checksum else _SHORT_CHECKSUM)
        self._history, self._sent, self._keys, self._is_broken = _History(), 0, list[int](), False
        self._usual_header = site.signature.headers(self._usual_step(1), 1)[0]

    @property
    def length(self) -> int:
        """How many tokens its cache holds."""
        return self._history.length

    def _usual_step(self, tokens: int) -> dict[str, Tensor]:
        """Return blank inputs for some tokens of a decoder-only model, or for any input of an encoder."""
        shapes = self._half.site.usual_header().shapes
        shapes = {name: (tokens, *shape[1:]) if self._is_causal and shape else shape for name, shape in shapes.items()}
        return self._half.inputs_for([self._half.site.usual_header(shapes)])

    def _chain_keys(self, samples: int) -> list[int]:
        if self._is_broken:
            raise ValueError(
                "an earlier call failed halfway through the model, so the cache is spoilt. Open a new stream."
            )
        if self._keys and len(self._keys) != samples:
            raise ValueError(f"this stream carries {len(self._keys)} sequences, but got {samples}.")
        return self._keys or self._half.checksum_keys(samples)

    def _continued(self, step: Mapping[str, Tensor]) -> tuple[dict[str, Any], _History]:
        """Return the model's arguments for a step whose positions count from the last, and the history after it."""
        if not self._is_causal:
            return dict(step), self._history
        past, ids = self._history, next(iter(step.values()))
        mask = step.get(MASK, torch.ones(ids.shape[:2], dtype=torch.long, device=ids.device)).long()
        mask = mask if past.mask is None else torch.cat([past.mask, mask], 1)
        counted = step.get(POSITIONS, torch.arange(ids.shape[1], device=ids.device).expand(len(ids), -1))
        positions, names = counted + past.next_position, {known.name for known in self._half.site.signature.inputs}
        whole = {name: value for name, value in ((MASK, mask), (POSITIONS, positions)) if name in names}
        arguments = {**step, **whole, self._cache_name: self._keys_and_values, "use_cache": True}
        return arguments, _History(mask.shape[1], mask, positions[:, -1:] + 1)

    def _advance(self, packets: Sequence[Any], keys: Sequence[int], history: _History) -> None:
        self._keys = [zlib.crc32(self._frame.body(p).rstrip(b"\0"), k) for p, k in zip(packets, keys, strict=True)]  # type: ignore[union-attr]
        self._history, self._sent, self._is_broken = history, self._sent + 1, False


class SenderStream(_Stream):
    """Call it as you would the sender, with only the new tokens. A mask may cover them alone, or all so far."""

    @torch.no_grad()
    def __call__(self, *args: Any, max_bytes: MaxBytes = None, **kwargs: Any) -> list[bytes]:
        half, frame = self._half, self._frame
        step = half.check_inputs(self._relative(half.read_inputs(args, kwargs)))
        keys = self._chain_keys(samples := len(next(iter(step.values()))))
        number = self._sent % _NUMBERS
        headers = [
            bytes([number]) if header == self._usual_header else bytes([number + _NUMBERS]) + header
            for header in half.site.signature.headers(step, samples)
        ]
        room = None if max_bytes is None and frame.cap is None else frame.room(max_bytes, samples, headers)
        arguments, history = self._continued(step)
        self._is_broken = self._is_causal
        packets = frame.write(half.encode(arguments, room), lambda: keys, headers)
        self._advance(packets, keys, history)
        return packets

    def _relative(self, given: dict[str, Any]) -> dict[str, Any]:
        """Keep the new tokens' part of the mask, and count their positions from the last token's."""
        signature, past = self._half.site.signature, self._history
        if not self._is_causal or not isinstance(ids := given.get(signature.inputs[0].name), Tensor):
            return given
        if ids.dim() != len(signature.inputs[0].shape) + 1:
            raise ValueError(f"a stream needs (sequences, tokens), but got the shape {tuple(ids.shape)}.")
        self._chain_keys(len(ids))
        tokens = ids.shape[1]
        if isinstance(mask := given.get(MASK), Tensor) and mask.shape[-1] == past.length + tokens:
            given[MASK] = mask[..., past.length :]
        if any(known.name == POSITIONS for known in signature.inputs):
            usual = past.length + torch.arange(tokens, device=ids.device)
            positions = usual if given.get(POSITIONS) is None else given[POSITIONS]
            given[POSITIONS] = (positions - past.next_position).expand(len(ids), -1)
        return given


class ReceiverStream(_Stream):
    """Call it on each result of the sender's stream, in order. It returns the model's output for the new tokens.

    For an encoder-decoder model, packets start a new text, and calls without any continue it with the decoder's next
    tokens. Keyword arguments go to the model.

    Raises:
        PacketError: If a packet is damaged or not the next one. The stream then still waits for the right one.
    """

    @torch.no_grad()
    def __init__(self, half: Half) -> None:
        super().__init__(half)
        self._encoded: tuple[dict[str, Any], list[Tensor]] | None = None
        if self._is_causal:  # The skipped layers learn what they return.
            half.site.cut.collect(self._usual_step(2), half.run)

    @torch.no_grad()
    def __call__(self, packets: Sequence[bytes | None] | None = None, **inputs: Any) -> Any:
        half, cut = self._half, self._half.site.cut
        if packets is None and self._encoded is None:
            raise PacketError("Receiver: the stream got no packets. If they are lost, send them again.")
        if packets is not None:
            packets = as_packets(packets)
            keys = self._chain_keys(len(packets))
            step, payloads = self._read(packets, keys)
            arguments, history = self._continued(step)
            decode = half.decoder(arguments, payloads)
            if self._is_causal:
                self._is_broken = True
                output = cut.exchange({**arguments, **inputs}, half.run, decode)
                fill_skipped_layers(self._keys_and_values, len(packets), history.length)
                self._advance(packets, keys, history)
                return output
            self._encoded, self._keys_and_values = (
                (arguments, decode(cut.collect(half.with_blanks(arguments), half.run))),
                None,
            )
            self._advance(packets, keys, history)
        assert self._encoded is not None
        arguments, tensors = self._encoded
        arguments = {
            **cut.replace_inputs(arguments, tensors),
            **inputs,
            self._cache_name: self._keys_and_values,
            "use_cache": True,
        }
        output = half.run(arguments, functools.partial(cut.replace, tensors=tensors))
        self._keys_and_values = output[self._cache_name]
        return output

    def _read(self, packets: list[bytes | None], keys: list[int]) -> tuple[dict[str, Tensor], list[bytes]]:
        headers, payloads = [], []
        try:
            for index, body in enumerate(map(self._frame.body, packets)):
                if not body:
                    raise PacketError(f"the packet of sequence {index} is lost or empty")
                self._check_number(body[0] % _NUMBERS)
            for body in self._frame.read(packets, lambda: keys):
                assert body is not None
                header, payload = self._half.parse(body[1:] if body[0] >= _NUMBERS else self._usual_header + body[1:])
                headers.append(header)
                payloads.append(payload)
            return self._half.inputs_for(headers), payloads
        except PacketError as error:
            raise PacketError(f"Receiver: cannot take step {self._sent} of the stream: {error}.") from None

    def _check_number(self, number: int) -> None:
        if ahead := (number - self._sent) % _NUMBERS:
            cause = f"{ahead} before it are lost" if ahead < _NUMBERS // 2 else "it is repeated"
            raise PacketError(f"a packet has the number {number}, so {cause}, or it is damaged")


def check_cut_is_in_encoder(half: Half) -> None:
    """Raise ``ValueError`` unless the receiver can generate text alone."""
    if not is_encoder_decoder(half.model):
        raise ValueError(
            "only an encoder-decoder model generates from one packet. Use gibq.generate(sender, receiver)."
        )
    if any("decoder" in known.name and known.role != "receiver" for known in half.site.signature.inputs):
        raise ValueError(f"'{half.site.after}' lies in the decoder. To generate text, cut in or after the encoder.")
