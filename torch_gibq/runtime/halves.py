"""The sender and the receiver of whatever ``gibq.export`` wrote."""

import os
from collections.abc import Callable, Sequence
from typing import Any

from torch_gibq.coding.stream import Stream

from .file_codec import ExportedCodec
from .folder import RECEIVER_FILE, SENDER_FILE, Folder
from .split_model import SplitReceiver, SplitSender
from .task_codec import ExportedTaskCodec


class _Half:
    _graph_file: str

    def __init__(
        self, folder: str | os.PathLike[str], *, threads: int | None = None, providers: Sequence[Any] | None = None
    ) -> None:
        opened = Folder(folder, threads, providers)
        self._codec: Any = None
        if opened.kind == "task":
            self._codec = ExportedTaskCodec(opened)
        elif opened.kind != "split":
            self._codec = ExportedCodec(opened)
            self._codec.open_graphs(self._graph_file)
        self._run = self._call_for(opened)

    @property
    def sample_rate(self) -> int | None:
        """That of an audio codec, if it is known."""
        return getattr(self._codec, "sample_rate", None)

    @property
    def max_pixels(self) -> int:
        """As for a ``LatentCodec``, whose export alone has it."""
        return self._codec.max_pixels

    @max_pixels.setter
    def max_pixels(self, count: int) -> None:
        self._codec.max_pixels = count

    def stream(self) -> Stream:
        """Return this end of a link that sends a packet for each frame, as ``TaskCodec.stream`` does."""
        if not isinstance(self._codec, ExportedTaskCodec):
            raise ValueError("only the export of a TaskCodec with quantizer='context' has a stream.")
        return self._codec.stream()

    def _call_for(self, folder: Folder) -> Callable[..., Any]:
        raise NotImplementedError


class Sender(_Half):
    """Call it with arrays; it returns one ``bytes`` for each sample.

    Its call is that of the split model's sender, or the ``compress`` of a codec, without ``effort`` and ``weights``.

    Args:
        folder: One from ``gibq.export``. It needs no ``receiver.onnx``, unless that is a CompressAI model's.
        threads: For onnxruntime. By default it uses all cores.
        providers: For onnxruntime. By default it uses the CPU.
    """

    _graph_file = SENDER_FILE

    def __call__(self, *args: Any, **kwargs: Any) -> list[bytes]:
        return self._run(*args, **kwargs)

    def _call_for(self, folder: Folder) -> Callable[..., Any]:
        return SplitSender(folder) if self._codec is None else self._codec.compress


class Receiver(_Half):
    """Call it on a list of packets or files; it returns the output as arrays, or as a list if their sizes differ.

    Its call is that of the split model's receiver, or the ``decompress`` of a codec. ``None`` is a lost packet.

    Args:
        folder: One from ``gibq.export``. It needs no ``sender.onnx``.
        threads: As for :class:`Sender`.
        providers: As for :class:`Sender`.

    Raises:
        PacketError: If a packet is seen to be damaged or foreign, or has a size that the graph does not take.
    """

    _graph_file = RECEIVER_FILE

    def __call__(self, packets: Sequence[bytes | None], *args: Any, **kwargs: Any) -> Any:
        return self._run(packets, *args, **kwargs)

    def _call_for(self, folder: Folder) -> Callable[..., Any]:
        return SplitReceiver(folder) if self._codec is None else self._codec.decompress
