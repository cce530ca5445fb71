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
from torch_gibq.coding.codebook_arrays import CodebookArrays
from torch_gibq.coding.feature_arrays import FeatureArrays
from torch_gibq.coding.frame import fingerprint
from torch_gibq.coding.range_coder import ContextMachine

from .extent import Part

CODER_FILE = "coder.safetensors"
_VERSION = "2"
_CODES = {"features": FeatureArrays, "codebooks": CodebookArrays}


@dataclass(frozen=True)
class Description:
    code: FeatureArrays | CodebookArrays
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

    def to_bytes(self) -> bytes:
        fields = dataclasses.asdict(self)
        code = fields["code"]
        arrays = {name: code.pop(name).copy("C") for name in list(code) if isinstance(code[name], np.ndarray)}
        code["name"] = next(name for name, kind in _CODES.items() if isinstance(self.code, kind))
        text = json.dumps(fields, separators=(",", ":"))
        metadata = {"torch_gibq_format": _VERSION, "description": text, "crc32": _checksum(text, arrays)}
        return safetensors.numpy.save(arrays, metadata)

    @classmethod
    def read(cls, folder: Path) -> "Description":
        if not (path := folder / CODER_FILE).is_file():
            raise FileNotFoundError(f"{folder} holds no {CODER_FILE}. Pass a folder that gibq.export wrote.")
        try:
            with safetensors.safe_open(path, "np") as file:
                metadata, names = file.metadata() or {}, file.keys()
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
        code, packets = fields["code"], fields["packets"]
        if "machine" in code:
            next_state, state_context, *counts = code["machine"]
            code["machine"] = ContextMachine(tuple(map(tuple, next_state)), tuple(state_context), *counts)
        header = CallHeader([Input(**known) for known in packets["header"]["inputs"]], packets["header"]["can_resize"])
        fields["code"] = _CODES[code.pop("name")](**code, **arrays)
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
