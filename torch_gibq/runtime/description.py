"""The file that holds the coder's tables, and says how the two graphs are called. docs/formats.md describes it."""

import dataclasses
import json
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from torch_gibq.coding.call_header import CallHeader, Input
from torch_gibq.coding.call_packets import CallPackets
from torch_gibq.coding.codes.features import FeatureCode
from torch_gibq.coding.frame import fingerprint

from .parts import Part
from .stored_code import StoredCode

CODER_FILE = "coder.safetensors"
_VERSION = "2"


@dataclass(frozen=True)
class Description:
    code: FeatureCode
    packets: CallPackets
    parts: list[Part]
    key: int
    """What the checksum of each packet starts from."""
    max_growth: float
    shapes: dict[str, list[int | None]]
    """The inputs that the graphs take, with the shape of one sample. ``None`` is any number of tokens."""
    output: Any
    """The model's output, with the number of a graph's output in the place of each tensor."""
    graphs: dict[str, int]
    """The CRC-32 of each graph's file."""
    served: dict[str, list[list[int]]] = dataclasses.field(default_factory=dict)
    """The ranges of ``"samples"`` and of ``"tokens"`` at which the graphs repeat the model, unless all do."""

    def to_bytes(self) -> bytes:
        settings, arrays = StoredCode.of(self.code)
        fields = dataclasses.asdict(dataclasses.replace(self, code=settings))  # type: ignore[arg-type]
        if not self.served:
            del fields["served"]
        text = json.dumps(fields, separators=(",", ":"))
        metadata = {"torch_gibq_format": _VERSION, "description": text, "crc32": _checksum(text, arrays)}
        return safetensors.numpy.save(arrays, metadata)

    @classmethod
    def read(cls, folder: Path) -> "Description":
        path = folder / CODER_FILE
        if not path.is_file():
            raise FileNotFoundError(f"{folder} holds no {CODER_FILE}. Pass a folder that gibq.export wrote.")
        try:
            with safetensors.safe_open(path, "np") as file:
                metadata = file.metadata() or {}
                names = file.keys()
                arrays = {name: file.get_tensor(name) for name in names}
            if metadata["torch_gibq_format"] != _VERSION:
                raise ValueError(f"it has format {metadata['torch_gibq_format']!r}, so upgrade torch_gibq")
            if metadata["crc32"] != _checksum(metadata["description"], arrays):
                raise ValueError("it fails its checksum")
            return cls._from_json(json.loads(metadata["description"]), arrays)
        except (safetensors.SafetensorError, ValueError, LookupError, TypeError) as error:
            raise ValueError(f"{path} is damaged, too new, or not from gibq.export: {error}.") from error

    @classmethod
    def _from_json(cls, fields: Any, arrays: dict[str, np.ndarray]) -> "Description":
        packets = fields["packets"]
        header = CallHeader([Input(**known) for known in packets["header"]["inputs"]], packets["header"]["can_resize"])
        fields["code"] = StoredCode(fields["code"], arrays).build(packets["cap"])
        fields["packets"] = CallPackets(**{**packets, "header": header})
        return cls(**{**fields, "parts": [Part(**part) for part in fields["parts"]]})


def file_checksum(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while chunk := file.read(1 << 20):
            checksum = zlib.crc32(chunk, checksum)
    return checksum


def _checksum(text: str, arrays: dict[str, np.ndarray]) -> str:
    return str(zlib.crc32(text.encode(), fingerprint(arrays[name] for name in sorted(arrays))))
