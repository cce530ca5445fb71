"""How the two graphs of a split model are called. docs/formats.md describes it."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch_gibq.coding.call_header import CallHeader, Input
from torch_gibq.coding.call_packets import CallPackets
from torch_gibq.coding.codes.features import FeatureCode

from .folder import Folder, write_coder_file
from .parts import Part
from .stored_code import StoredCode


@dataclass(frozen=True)
class Description:
    code: FeatureCode
    packets: CallPackets
    parts: list[Part]
    key: int
    """What the checksum of each packet starts from."""
    max_growth: float
    shapes: dict[str, list[int | None]]
    """The inputs that the graphs take, with the shape of one sample. ``None`` is any number of tokens, or any side."""
    output: Any
    """The model's output, with the number of a graph's output in the place of each tensor."""
    served: dict[str, list[list[int]]] = dataclasses.field(default_factory=dict)
    """The ranges of ``"samples"`` and of ``"tokens"`` at which the graphs repeat the model, unless all do."""
    example: dict[str, list[int]] = dataclasses.field(default_factory=dict)
    """The example's shape of an input with free sides, which is that of a lost packet."""

    def write(self, folder: Path) -> None:
        settings, arrays = StoredCode.of(self.code)
        write_coder_file(folder, dataclasses.asdict(dataclasses.replace(self, code=settings)), arrays)  # type: ignore[arg-type]

    @classmethod
    def read(cls, folder: Folder) -> "Description":
        fields = dict(folder.fields)
        with folder.reading():
            packets = fields["packets"]
            inputs = [Input(**known) for known in packets["header"]["inputs"]]
            fields["code"] = StoredCode(fields["code"], folder.arrays).build(packets["cap"])
            fields["packets"] = CallPackets(
                **{**packets, "header": CallHeader(inputs, packets["header"]["can_resize"])}
            )
            return cls(**{**fields, "parts": [Part(**part) for part in fields["parts"]]})
