"""An exported ``LatentCodec``. Graphs stand for the parts of its model between one latent and the next::

input -> sender.onnx -> all latents        latents that were decoded so far -> prior-N.onnx -> scales and means
                                           all decoded latents -> receiver.onnx -> output
"""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_gibq.coding.files.base import FileCodec
from torch_gibq.coding.files.geometry import Geometry, Trial
from torch_gibq.coding.files.inputs import each_input
from torch_gibq.coding.files.latent_codes import LatentCode
from torch_gibq.coding.files.model import Form, Pass, Transform, Transforms, read_form
from torch_gibq.coding.files.packet import Coding
from torch_gibq.coding.files.receiver import FileReceiver
from torch_gibq.coding.files.sender import FileSender
from torch_gibq.coding.request import MaxBytes
from torch_gibq.errors import PacketError, naming_errors

from .code_trees import from_tree
from .folder import RECEIVER_FILE, SENDER_FILE, Folder

INPUT = "input"
LATENT = "latent_{}"
PRIOR_FILE = "prior-{}.onnx"


class Stage(NamedTuple):
    """How the model codes one of its latents."""

    density: int | None
    """The number of its fixed density. A main latent has none."""
    has_prior: bool = False
    """Whether a graph gives its scales and any means. If not, the scales are ones."""


class ExportedCodec(FileCodec):
    """The layout of an input is the shape of each of its latents."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        fields = folder.fields
        with folder.reading():
            if folder.kind != "files":
                raise ValueError("it holds no codec of images or sounds")
            self._form = read_form(fields["form"])
            trials = tuple(Trial(*trial) for trial in fields["geometry"]["trials"])
            self.geometry = Geometry(**{**fields["geometry"], "trials": trials})
            self._kbps = None if fields["kbps"] is None else float(fields["kbps"])
            self.has_side_latents = bool(fields["has_side_latents"])
            self._stages = [Stage(*stage) for stage in fields["stages"]]
            self._keys = {Coding(coding): int(key) for coding, key, _ in fields["codes"]}
            self._codes = {Coding(coding): from_tree(tree, folder.arrays) for coding, _, tree in fields["codes"]}
            self._densities = from_tree(fields["densities"], folder.arrays)

    def open_graphs(self, first: str) -> None:
        """Open those that one end always runs, so that a missing or damaged one shows at once."""
        priors = [PRIOR_FILE.format(index) for index, stage in enumerate(self._stages) if stage.has_prior]
        for name in (first, *priors):
            self._folder.graph(name)

    def compress(
        self, x: Any, step: float | None = None, *, max_bytes: MaxBytes = None, effort: int = 0
    ) -> list[bytes]:
        with naming_errors("Sender"):
            if effort:
                raise ValueError("effort needs PyTorch's gradients. Use the saved codec for it, and not its export.")
            inputs = list(each_input(x, self.form.axes, self.form.peak is None, _in_native_order))
            return FileSender(self, step).write(inputs, max_bytes)

    def decompress(self, files: Sequence[bytes]) -> np.ndarray | list[np.ndarray]:
        outputs = FileReceiver(self).read(files, "Receiver")
        return outputs if len(outputs) else np.zeros((0, self.form.channels, *[0] * self.form.axes), np.float32)

    @property
    def form(self) -> Form:
        return self._form

    @property
    def kbps(self) -> float | None:
        return self._kbps

    @property
    def codings(self) -> list[Coding]:
        return list(self._codes)

    @property
    def transforms(self) -> Transforms:
        return Transforms(lambda x: self._folder.graph(SENDER_FILE).run({INPUT: x}), None)

    def code(self, coding: Coding) -> LatentCode:
        if coding not in self._codes:
            raise PacketError("it is damaged, or another codec wrote it")
        return self._codes[coding]

    def side_codes(self, has_floor: bool) -> Sequence[Any]:
        return self._densities

    def key(self, coding: Coding) -> int:
        self.code(coding)
        return self._keys[coding]

    def as_input(self, x: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(x, np.float32)

    def running(self) -> contextlib.AbstractContextManager[Any]:
        """The coder deals with values that are not finite, and so need not be warned of."""
        return np.errstate(all="ignore")

    def write_latents(self, current: Pass, x: np.ndarray, latent: Any = None) -> Any:
        layout = [each.shape for each in latent]
        self._decoded_latents(current, latent, layout)
        return layout

    def read_latents(self, current: Pass, layout: Any, decoder: Transform | None = None) -> np.ndarray:
        decoded = self._decoded_latents(current, [None] * len(layout), layout)
        return self._folder.graph(RECEIVER_FILE).run(decoded)[0]

    def _decoded_latents(self, current: Pass, latents: Sequence[Any], layout: Any) -> dict[str, np.ndarray]:
        decoded: dict[str, np.ndarray] = {}
        for index, (stage, latent, shape) in enumerate(zip(self._stages, latents, layout, strict=True)):
            if stage.density is not None:
                answer = current.side(stage.density, latent, shape[2:])
            elif stage.has_prior:
                scales, *means = self._folder.graph(PRIOR_FILE.format(index)).run(decoded)
                answer = current.main(latent, scales, means[0] if means else None)
            else:
                answer = current.main(latent, np.ones(shape, np.float32), None)
            decoded[LATENT.format(index)] = self.as_input(answer)
        return decoded


def _in_native_order(array: Any) -> np.ndarray:
    array = np.asarray(array)
    return array.astype(array.dtype.newbyteorder("="), copy=False)
