"""An exported folder: ONNX graphs, and one file that holds the coder's tables and vouches for the graphs."""

import contextlib
import json
import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from torch_gibq.coding.frame import fingerprint

from .sessions import Graph

CODER_FILE = "coder.safetensors"
SENDER_FILE = "sender.onnx"
RECEIVER_FILE = "receiver.onnx"
_VERSION = "2"


class Folder:
    """docs/formats.md describes its ``fields`` and ``arrays``. ``threads`` and ``providers`` are for onnxruntime."""

    def __init__(
        self, path: str | os.PathLike[str], threads: int | None = None, providers: Sequence[Any] | None = None
    ) -> None:
        self.path = Path(path)
        self._options = (threads, providers)
        self._graphs: dict[str, Graph] = {}
        if not (self.path / CODER_FILE).is_file():
            raise FileNotFoundError(f"{self.path} holds no {CODER_FILE}. Pass a folder that gibq.export wrote.")
        with self.reading(), safetensors.safe_open(self.path / CODER_FILE, "np") as file:
            metadata = file.metadata() or {}
            names = file.keys()
            self.arrays: dict[str, np.ndarray] = {name: file.get_tensor(name) for name in names}
            if metadata["torch_gibq_format"] != _VERSION:
                raise ValueError(f"it has format {metadata['torch_gibq_format']!r}, so upgrade torch_gibq")
            if metadata["crc32"] != _checksum(metadata["description"], self.arrays):
                raise ValueError("it fails its checksum")
            self.fields: dict[str, Any] = dict(json.loads(metadata["description"]))
            self.kind: str = self.fields.pop("kind", "split")
            self._checksums = dict(self.fields.pop("graphs"))

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """Blame the file for any fault in what is made of its contents."""
        try:
            yield
        except (safetensors.SafetensorError, ValueError, LookupError, TypeError, AttributeError) as error:
            path = self.path / CODER_FILE
            raise ValueError(f"{path} is damaged, too new, or not from gibq.export: {error}.") from error

    def has_graph(self, name: str) -> bool:
        return name in self._checksums

    def graph(self, name: str) -> Graph:
        """It is opened on its first use, so that a device needs only the graphs that it runs."""
        if name not in self._graphs:
            path = self.path / name
            if _file_checksum(path) != self._checksums.get(name):
                raise ValueError(f"{path} is damaged, or comes from another export than the tables beside it.")
            self._graphs[name] = Graph(path, *self._options)
        return self._graphs[name]


def write_coder_file(folder: Path, fields: Mapping[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Call it last, once the graphs are in the folder."""
    graphs = {path.name: _file_checksum(path) for path in sorted(folder.glob("*.onnx"))}
    text = json.dumps({**fields, "graphs": graphs}, separators=(",", ":"))
    metadata = {"torch_gibq_format": _VERSION, "description": text, "crc32": _checksum(text, arrays)}
    (folder / CODER_FILE).write_bytes(safetensors.numpy.save(arrays, metadata))


def _file_checksum(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while chunk := file.read(1 << 20):
            checksum = zlib.crc32(chunk, checksum)
    return checksum


def _checksum(text: str, arrays: dict[str, np.ndarray]) -> str:
    return str(zlib.crc32(text.encode(), fingerprint(arrays[name] for name in sorted(arrays))))
