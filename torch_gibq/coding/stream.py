"""One end of a link that carries sequences frame by frame."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_gibq._plain_checks import check_count
from torch_gibq.errors import naming_errors, warn

from .codes.causal import CausalCode
from .frame import Frame, as_packets, packet_keys
from .request import MaxBytes, Request, check_finite, check_size


class Ends(NamedTuple):
    """Between what the user has and the float32 rows (samples, frames, features) that are coded."""

    to_rows: Callable[[Any], np.ndarray]
    from_rows: Callable[[np.ndarray], Any]


class Stream:
    """Keeps the past of a batch of sequences, for either :meth:`compress` or :meth:`decompress`.

    Packets carry no numbers, so the link must keep their order. Give ``None`` in the place of one that is lost or late,
    and drop a repeated one. The error that a loss causes fades by itself, and so does that of a receiver that joins in
    the middle. A call that raises an error leaves the stream as it was.
    """

    def __init__(self, code: CausalCode, frame: Frame, key: int, ends: Ends) -> None:
        self._ends = ends
        self._code = code.on_arrays
        self._frame = frame
        self._key = key
        self._past: np.ndarray | None = None
        self._is_sender: bool | None = None

    def between(self, before: Callable[[Any], Any], after: Callable[[Any], Any]) -> "Stream":
        """Return a new stream that applies ``before`` to what it sends, and ``after`` to what it receives."""
        to_rows, from_rows = self._ends
        ends = Ends(lambda x: to_rows(before(x)), lambda rows: after(from_rows(rows)))
        return Stream(self._code, self._frame, self._key, ends)

    def compress(self, x: Any, *, counter: int = 0, max_bytes: MaxBytes = None) -> list[bytes]:
        """Return one packet for each sequence, given its next frame, or its next few.

        Args:
            counter: With a checksum, a packet is refused unless the receiver gives the same, such as a frame number.
            max_bytes: One limit, or one for each sequence.
        """
        rows = self._ends.to_rows(x)
        with naming_errors("stream"):
            if rows.ndim != 3:
                raise ValueError("it takes a batch of sequences, so keep the dimension of time, as in x[:, t : t + 1].")
            request = self._request(len(rows), rows.shape[1], counter, is_sender=True)
            check_finite(rows)
            passes = self._code.search(rows, self._frame.limited(request, max_bytes))
            self._code.check(passes)
            payloads = self._code.write(passes)
            packets = self._frame.write(payloads, lambda: self._keys(request))
        channels, past = self._code.rebuilt(passes)
        if not all(payloads):
            self._warn_of_unsent(payloads, channels - self._code.to_channels(rows, request))
        self._past = past
        self._is_sender = True
        return packets

    def decompress(self, packets: Sequence[bytes | None] | None, frames: int = 1, *, counter: int = 0) -> Any:
        """Return the next frame of each sequence, or as many as its packet holds. A lost one is predicted.

        Args:
            packets: One for each sequence, or ``None`` if all are lost.

        Raises:
            PacketError: If a packet is seen to be damaged or foreign. Call again with ``None`` in its place.
        """
        with naming_errors("stream"):
            if packets is None:
                packets = [None] * (1 if self._past is None else len(self._past))
            packets = as_packets(packets)
            request = self._request(len(packets), frames, counter, is_sender=False)
            payloads = self._frame.read(packets, lambda: self._keys(request))
            if None in payloads:
                has_arrived = np.array([payload is not None for payload in payloads])
                request = request._replace(mask=has_arrived[:, None, None].repeat(frames, 1))
            passes = self._code.read([payload or b"" for payload in payloads], request)
        channels, self._past = self._code.rebuilt(passes)
        self._is_sender = False
        return self._ends.from_rows(self._code.to_features(channels))

    def _request(self, samples: int, frames: int, counter: int, is_sender: bool) -> Request:
        if self._is_sender not in (None, is_sender):
            raise ValueError("each end keeps its own past, so call stream() for the sender and again for the receiver.")
        if self._past is not None and samples != len(self._past):
            raise ValueError(f"it carries {len(self._past)} sequences, but got {samples}. Open another stream.")
        check_count("the number of frames", frames)
        check_count("counter", counter, -(1 << 63), (1 << 63) - 1)
        check_size(samples, (frames,), len(self._code.mean), -1)
        return Request(samples, frames, counter=int(counter), shape=(frames,), past=self._past)

    def _warn_of_unsent(self, payloads: Sequence[bytes], errors: np.ndarray) -> None:
        """An empty payload is fine for a frame that is as predicted."""
        usual = np.square(self._code.deviation).sum()
        is_far_off = np.square(errors).sum(2).mean(1) > usual
        is_empty = np.array([not payload for payload in payloads])
        if (is_empty & is_far_off).any():
            warn("A frame found no room in its packet, and is only predicted. Allow more bytes, or fit on such frames.")

    def _keys(self, request: Request) -> list[int]:
        return packet_keys(self._key, request, len(self._code.mean))
