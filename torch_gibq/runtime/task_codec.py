"""An exported ``TaskCodec``. Its two linear maps need no graph."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torch_gibq._plain_checks import as_array
from torch_gibq.coding.codes.causal import CausalCode
from torch_gibq.coding.codes.features import decode_arrived
from torch_gibq.coding.frame import Frame, as_packets, packet_keys
from torch_gibq.coding.request import MaxBytes, Request, check_finite, check_size
from torch_gibq.coding.stream import Ends, Stream
from torch_gibq.errors import naming_errors

from .folder import Folder
from .stored_code import StoredCode

LINEAR_ARRAYS = ("origin", "projection", "projection_bias", "readout", "readout_bias")


class ExportedTaskCodec:
    def __init__(self, folder: Folder) -> None:
        fields = folder.fields
        with folder.reading():
            self._maps = {name: folder.arrays[name] for name in LINEAR_ARRAYS}
            self._frame = Frame(**fields["frame"])
            tables = {name: array for name, array in folder.arrays.items() if name not in LINEAR_ARRAYS}
            self._code: Any = StoredCode(fields["code"], tables).build(self._frame.room_of_code)
            self._features, self._inputs = self._maps["projection"].shape
            self._dim = int(fields["dim"])
            self._key = int(fields["key"])
            self._sees_neighbours = bool(fields["sees_neighbours"])

    def compress(self, x: Any, *, counter: Any = 0, max_bytes: MaxBytes = None) -> list[bytes]:
        with naming_errors("Sender"):
            features = self._projected(x)
            request = self._request(len(features), features.shape[1:-1], counter)
            rows = features.reshape(request.samples, request.positions, self._features)
            check_finite(rows)
            payloads = self._code.encode(rows, self._frame.limited(request, max_bytes))
            return self._frame.write(payloads, lambda: self._keys(request))

    def decompress(self, packets: Sequence[bytes | None], shape: Sequence[int] = (), *, counter: Any = 0) -> np.ndarray:
        with naming_errors("Receiver"):
            packets = as_packets(packets)
            request = self._request(len(packets), shape, counter)
            rows = decode_arrived(self._code, self._frame.read(packets, lambda: self._keys(request)), request)
        return self._read_out(rows.reshape(len(packets), *shape, self._features))

    def stream(self) -> Stream:
        if not isinstance(self._code, CausalCode):
            raise ValueError("this codec keeps no past, so it has no stream. Fit it with quantizer='context'.")
        return Stream(self._code, self._frame, self._key, Ends(self._projected, self._read_out))

    def _projected(self, x: Any) -> np.ndarray:
        """Return float32 with the features last."""
        x = np.asarray(as_array(x, "the input"))
        if not -x.ndim < self._dim < x.ndim or x.shape[self._dim] != self._inputs:
            raise ValueError(f"expected a batch with {self._inputs} features on dimension {self._dim}, not {x.shape}.")
        rows = np.moveaxis(x, self._dim, -1).astype(np.promote_types(x.dtype, np.float32))
        high, low = self._maps["origin"]
        return ((rows - high - low) @ self._maps["projection"].T + self._maps["projection_bias"]).astype(np.float32)

    def _read_out(self, features: np.ndarray) -> np.ndarray:
        return np.moveaxis(features @ self._maps["readout"].T + self._maps["readout_bias"], -1, self._dim)

    def _request(self, samples: int, shape: Sequence[int], counter: Any) -> Request:
        check_size(samples, shape, self._features, self._dim)
        counters = np.asarray(counter).reshape(-1, 1, 1)
        if counters.dtype.kind not in "iu" or len(counters) not in (1, samples):
            raise ValueError(f"counter must be one integer or {samples}, but is {counter!r:.60}.")
        return Request(samples, math.prod(shape), counter=counters.astype(np.int64), shape=tuple(shape))

    def _keys(self, request: Request) -> list[int]:
        return packet_keys(self._key, request, self._features, self._sees_neighbours)
