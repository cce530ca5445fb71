"""The two ends of a stream. Each keeps its own cache, so that a new token costs one small packet.

A stream's packet opens with its number, and its checksum starts from all packets before it. So one that is lost,
repeated, out of order or from another stream is noticed. docs/formats.md has the layout.
"""

import contextlib
import dataclasses
import functools
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gibq.coding.frame import CHECKSUM_BYTES, as_packets
from torch_gibq.coding.request import MaxBytes
from torch_gibq.errors import PacketError
from torch_gibq.surgery.tracing.language import (
    MASK,
    POSITIONS,
    cache_argument,
    counts_up,
    fill_skipped_layers,
    is_causal,
    is_encoder_decoder,
    new_cache,
    past_length,
    position_limit,
)

from .half import Half
from .hollow import ShapesOnly
from .trials import PADDED_STREAM, STREAM

_NUMBERS = 128
"""Packets count modulo this. The top bit of the number's byte says that a header follows."""
_SHORT_CHECKSUM = 2
_RESERVED_POSITIONS = 2  # RoBERTa counts from two, in a table of its limit's size.


class _History(NamedTuple):
    """What both ends know of the tokens so far."""

    length: int = 0
    mask: Tensor | None = None
    next_position: Tensor | int = 0
    has_positions: bool = False
    """Whether any have travelled. Until then the model is given none, and counts in its own way."""


class _Stream:
    def __init__(self, half: Half) -> None:
        site = half.site
        name = cache_argument(half.model)
        if name is None or not (is_causal(half.model) or is_encoder_decoder(half.model)):
            raise ValueError(f"a stream needs a language model with a cache, which {type(half.model).__name__} lacks.")
        self._half = half
        self._cache_name = name
        self._is_causal = is_causal(half.model)
        if not self._is_causal:
            check_cut_is_in_encoder(half)
        elif not site.cut.is_one_layer:
            raise ValueError(f"a stream needs a cut after one whole block, but this one joins {site.cut.layers}.")
        self._keys_and_values: Any = new_cache(half.model) if self._is_causal else None
        half.check_is_matched(STREAM)
        checksum_bytes = CHECKSUM_BYTES if site.checksum else _SHORT_CHECKSUM
        self._frame = dataclasses.replace(site.frame, checksum=True, header="always", checksum_bytes=checksum_bytes)
        self._history = _History()
        self._sent = 0
        self._keys: list[int] = []
        self._is_broken = False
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
        past = self._history
        ids = next(iter(step.values()))
        if PADDED_STREAM in self._half.mismatches and MASK in step and not step[MASK].all():
            self._half.check_is_matched(PADDED_STREAM)
        mask = step.get(MASK, torch.ones(ids.shape[:2], dtype=torch.long, device=ids.device)).long()
        mask = mask if past.mask is None else torch.cat([past.mask, mask], 1)
        counted = step.get(POSITIONS, torch.arange(ids.shape[1], device=ids.device).expand(len(ids), -1))
        positions = counted + past.next_position
        history = _History(mask.shape[1], mask, positions[:, -1:] + 1, past.has_positions or POSITIONS in step)

        arguments = {**step, self._cache_name: self._keys_and_values, "use_cache": True}
        if any(known.name == MASK for known in self._half.site.signature.inputs):
            arguments[MASK] = mask
        if history.has_positions:
            arguments[POSITIONS] = positions
        return arguments, history

    @contextlib.contextmanager
    def _running(self, history: _History) -> Iterator[None]:
        """Run a step that leads to ``history``. If it fails after the cache has grown, the stream is broken."""
        try:
            yield
        except BaseException as error:
            if self._is_causal:
                cache = self._keys_and_values
                self._is_broken = any(cache.get_seq_length(layer) > self.length for layer in range(len(cache.layers)))
            reach = max(history.length, int(torch.as_tensor(history.next_position).max()))
            limit = position_limit(self._half.model)
            if isinstance(error, IndexError | RuntimeError) and limit and reach > limit - _RESERVED_POSITIONS:
                raise ValueError(
                    f"this step would take the stream to {reach} tokens, past the last position of the model, whose "
                    f"config allows {limit}. Open a new stream with a shorter text."
                ) from error
            raise

    def _advance(self, packets: Sequence[Any], keys: Sequence[int], history: _History) -> None:
        self._keys = [zlib.crc32(self._frame.body(p).rstrip(b"\0"), k) for p, k in zip(packets, keys, strict=True)]  # type: ignore[union-attr]
        self._history = history
        self._sent += 1


class SenderStream(_Stream):
    """Call it as you would the sender, with only the new tokens. A mask may cover them alone, or all so far."""

    @torch.no_grad()
    def __call__(self, *args: Any, max_bytes: MaxBytes = None, **kwargs: Any) -> list[bytes]:
        half = self._half
        frame = self._frame
        step = half.check_inputs(self._relative(half.read_inputs(args, kwargs)))
        samples = len(next(iter(step.values())))
        keys = self._chain_keys(samples)
        number = self._sent % _NUMBERS
        headers = [
            bytes([number]) if header == self._usual_header else bytes([number + _NUMBERS]) + header
            for header in half.site.signature.headers(step, samples)
        ]
        room = functools.partial(frame.room, max_bytes, samples, headers)
        room()  # A bad limit is refused before the cache moves on.
        arguments, history = self._continued(step)
        with self._running(history):
            packets = frame.write(half.encode(arguments, room), lambda: keys, headers)
        if self._is_causal:  # The cut may lie before the first block.
            fill_skipped_layers(self._keys_and_values, 1, samples, history.length)
        self._advance(packets, keys, history)
        return packets

    def _relative(self, given: dict[str, Any]) -> dict[str, Any]:
        """Keep the new tokens' part of the mask, and count their positions from the last token's."""
        site = self._half.site
        signature = site.signature
        past = self._history
        ids = given.get(signature.inputs[0].name)
        if not self._is_causal or not isinstance(ids, Tensor):
            return given
        if ids.dim() != len(signature.inputs[0].shape) + 1:
            raise ValueError(f"a stream needs (sequences, tokens), but got the shape {tuple(ids.shape)}.")
        self._chain_keys(len(ids))
        tokens = ids.shape[1]
        mask = given.get(MASK)
        if isinstance(mask, Tensor) and mask.shape[-1] == past.length + tokens:
            given[MASK] = mask[..., past.length :]

        positions = given.pop(POSITIONS, None)
        if positions is None and past.has_positions:
            if not site.counts_from_zero:
                raise ValueError(f"an earlier step had '{POSITIONS}', so this model needs them in every step.")
            positions = past.length + torch.arange(tokens, device=ids.device)
        if positions is not None:
            relative = (positions - past.next_position).expand(len(ids), -1)
            if not (past.has_positions and counts_up(relative)):
                given[POSITIONS] = relative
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
        skipped = [layer.forward for layer in half.model.modules() if isinstance(layer.forward, ShapesOnly)]
        if self._is_causal and not all(layer.results for layer in skipped):  # They must learn what they return.
            half.site.cut.collect(self._usual_step(2), half.run)

    @torch.no_grad()
    def __call__(self, packets: Sequence[bytes | None] | None = None, **inputs: Any) -> Any:
        if packets is None:
            return self._continue_text(inputs)
        half = self._half
        packets = as_packets(packets)
        keys = self._chain_keys(len(packets))
        step, payloads = self._read(packets, keys)
        arguments, history = self._continued(step)
        decode = half.decoder(arguments, payloads)
        if not self._is_causal:
            self._encoded = (arguments, decode(half.site.cut.collect(half.with_blanks(arguments), half.run)))
            self._keys_and_values = None
            self._advance(packets, keys, history)
            return self._continue_text(inputs)
        with self._running(history):
            output = half.site.cut.exchange({**arguments, **inputs}, half.run, decode)
        fill_skipped_layers(self._keys_and_values, len(self._keys_and_values.layers), len(packets), history.length)
        self._advance(packets, keys, history)
        return output

    def _continue_text(self, inputs: Mapping[str, Any]) -> Any:
        """Give the decoder its next tokens."""
        if self._encoded is None:
            raise PacketError("Receiver: the stream got no packets. If they are lost, send them again.")
        cut = self._half.site.cut
        source, tensors = self._encoded
        arguments = {**cut.replace_inputs(source, tensors), **inputs}
        arguments |= {self._cache_name: self._keys_and_values, "use_cache": True}
        ids = inputs.get("decoder_input_ids")
        length = past_length(arguments) + (0 if ids is None else ids.shape[-1])
        with self._running(_History(length)):
            output = self._half.run(arguments, functools.partial(cut.replace, tensors=tensors))
        self._keys_and_values = output[self._cache_name]
        return output

    def _read(self, packets: list[bytes | None], keys: list[int]) -> tuple[dict[str, Tensor], list[bytes]]:
        headers = []
        payloads = []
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
        ahead = (number - self._sent) % _NUMBERS
        if ahead:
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
