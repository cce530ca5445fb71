"""Writes a ``TaskCodec``."""

import dataclasses
from pathlib import Path

from torch_gibq.layers.codec import TaskCodec
from torch_gibq.runtime.folder import write_coder_file
from torch_gibq.runtime.stored_code import StoredCode
from torch_gibq.runtime.task_codec import LINEAR_ARRAYS


class TaskCodecWriter:
    graph_files = ()

    def __init__(self, codec: TaskCodec) -> None:
        self._codec = codec
        self._code = StoredCode.of(codec.quantizer.code)
        if codec.quantizer.has_origin:
            raise ValueError("cannot export a quantizer that measures from an origin. Fit the whole TaskCodec.")

    def write(self, folder: Path) -> None:
        projection = self._codec.projection
        quantizer = self._codec.quantizer
        readout = self._codec.readout
        tensors = (projection.origin, projection.weight, projection.bias, readout.weight, readout.bias)
        maps = (each if each.itemsize >= 4 else each.float() for each in tensors)
        arrays = {name: each.numpy(force=True).copy("C") for name, each in zip(LINEAR_ARRAYS, maps, strict=True)}
        fields = {
            "kind": "task",
            "code": self._code.settings,
            "frame": dataclasses.asdict(quantizer.frame),
            "dim": projection.dim,
            "key": quantizer.fingerprint(),
            "sees_neighbours": quantizer.needs_sequences,
        }
        write_coder_file(folder, fields, self._code.arrays | arrays)
