"""Turns images or sequences into self-contained files and back, with any model that hands its latents to a pass."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_gibq._checks import check_count
from torch_gibq._memory import check_memory
from torch_gibq.coding.frame import as_packets, read_max_bytes
from torch_gibq.coding.request import MaxBytes
from torch_gibq.errors import PacketError, naming_errors
from torch_gibq.fitting.warnings import warn
from torch_gibq.running.models import copy_model
from torch_gibq.running.tasks import CustomLoss, TaskSpec, resolve_task

from .autoencoder import Autoencoder
from .base import CodecBase
from .distortions import name_of
from .downstream import Downstream
from .drafts import Source
from .geometry import STRIDES, noise
from .inputs import each_input
from .model import Form, Pass, Transform, Transforms
from .packet import TABLE_CHECK_MASK, FilePacket, read_coding
from .passes import Reader
from .regions import each_weight_map, level_of
from .sender import best_file

CodecT = TypeVar("CodecT", bound="LatentCodec")


class LatentCodec(CodecBase):
    """Turns each image or sequence into one self-contained ``bytes``, and back, with a copy of an autoencoder.

    :func:`fit_latent_codec` returns one. Build one yourself only to :func:`load` a saved one into it. It stays in eval
    mode, and works in float32 or float64.

    Args:
        encoder: From (batch, channels, height, width) or (batch, channels, length) to a latent.
        decoder: From the latent back. Each is a module, a module's method, or a function without weights.

    Attributes:
        max_pixels: Inputs with more positions, and files that claim more, are refused.
    """

    def __init__(self, encoder: Any, decoder: Any) -> None:
        with naming_errors(type(self).__name__):
            super().__init__(copy_model(Autoencoder(encoder, decoder)))

    def compress(
        self,
        x: Any,
        step: float | None = None,
        *,
        max_bytes: MaxBytes = None,
        effort: int | None = None,
        weights: Any = None,
    ) -> list[bytes]:
        """Return one file for each input.

        Args:
            x: A batch, one input, or a list of inputs of any sizes, with their channels first. Images run from 0 to 1,
                unless the codec was fitted on others, or are uint8 or uint16.
            step: How coarse it is. The default, 1, gives the budget of the fit, or about a model's own quality.
            max_bytes: One limit, or one for each input. Alone, it asks for the best quality that fits. With ``step``,
                it only coarsens inputs that would be longer.
            effort: How many rounds the sender searches through the decoder. The file is never longer than without,
                or than ``max_bytes``, and no further round raises its distortion. By default 0, or a task's ``rounds``.
            weights: How much the error counts at each position, as one map of the input's size or one for each input.
                A weight of 4 halves the step. Steps stay within a factor of 2.8 from ``step``.
        """
        with naming_errors(type(self).__name__):
            inputs = list(each_input(x, self.form.axes, are_pixels=self.form.peak is None))
            level = None if step is None else level_of(step)
            effort = self._read_effort(effort)
            limits: list[Any] = [None] * len(inputs)
            if max_bytes is not None:
                limits = np.broadcast_to(read_max_bytes(max_bytes, len(inputs)), len(inputs)).tolist()
            key = functools.cache(self.key)
            key(self.codings[0])  # A codec in half precision is refused before the work.
            files = []
            for each, limit, weight_map in zip(inputs, limits, each_weight_map(weights, inputs), strict=True):
                self._check_size(each.shape[2:], is_searched=effort > 0)
                packet = best_file(Source(self, each, weight_map), level, limit, effort)
                files.append(packet.write(key(packet.coding)))
            return files

    def decompress(self, packets: Sequence[bytes]) -> Tensor | list[Tensor]:
        """Return the outputs as a batch, or as a list if their sizes differ.

        Raises:
            PacketError: If a file is damaged, is from another codec, or claims too large a size.
        """
        key = functools.cache(self.key)
        outputs = []
        for index, file in enumerate(as_packets(packets)):
            try:
                if file is None:
                    raise PacketError("it is lost, and with it its size")
                packet = FilePacket.read(file, key(read_coding(file)), self.form.axes, self._region_grid)
                outputs.append(self._decode(packet)[0])
            except PacketError as error:
                raise PacketError(f"{type(self).__name__}: cannot decode packet {index}: {error}.") from None
        if not outputs:
            return torch.zeros(0, self.form.channels, *[0] * self.form.axes)
        if len({output.shape for output in outputs}) > 1:
            return outputs
        return torch.stack(outputs)

    def forward(self, x: Any, step: float | None = None, **options: Any) -> Tensor | list[Tensor]:
        """Return what the receiver gets. The options are those of :meth:`compress`."""
        return self.decompress(self.compress(x, step, **options))

    def set_task(self: CodecT, task: Any, objective: TaskSpec | None = None, *, rounds: int = 3) -> CodecT:
        """Spend the bytes on a network, as ``requantize(task=...)`` does, or with ``None`` on the input itself."""
        if task is None or task == "mse":
            return self.set_distortion("mse")
        self._require_transforms("a task")
        if callable(task) and isinstance(resolve_task(task), CustomLoss):  # It compares two inputs by itself.
            check_count("rounds", rounds, least=0)
            self.set_distortion(task).distortion.rounds = rounds
            return self
        self.distortion = Downstream(task, objective, rounds)
        self.expects_task = True
        return self

    @property
    def transforms(self) -> Transforms:
        return Transforms(self.model.encode, self.model.decode)

    def write_latents(self, current: Pass, x: Tensor, latent: Tensor | None = None) -> Any:
        latent = self.model.encode(x) if latent is None else latent
        if latent.dim() != x.dim() or len(latent) != 1:
            raise RuntimeError(f"an input of {tuple(x.shape)} gave a latent of {tuple(latent.shape)}")
        current.main(latent, torch.ones_like(latent), None)
        return tuple(latent.shape)

    def read_latents(self, current: Pass, layout: Any, decoder: Transform | None = None) -> Tensor:
        scales = self.like.new_ones(layout)
        return (decoder or self.model.decode)(current.main(None, scales, None))

    def set_form(self, form: Form, strides: Sequence[int] = STRIDES) -> None:
        if isinstance(self.model, Autoencoder):
            with self.running():
                self.model.use_tiles(None if form.tile is None else noise(form.channels, form.tile).to(self.like))
        super().set_form(form, strides)

    @classmethod
    def build(cls, model: Any, blueprint: Mapping[str, Any], state: Mapping[str, Tensor]) -> "LatentCodec":
        """:func:`load` calls this if it is given anything but a codec."""
        raise ValueError("the file holds a codec. Pass gibq.LatentCodec(encoder, decoder), with untrained networks.")

    def blueprint(self) -> dict[str, Any]:
        """Return what :meth:`build` needs to know."""
        return {}

    def _read_effort(self, effort: int | None) -> int:
        is_stand_in = name_of(self.distortion) is not None
        if self.expects_task and is_stand_in:
            warn("This codec was made for a task, which files do not hold. Call set_task(network) on a sender.")
        elif effort and self.lost_distortion and is_stand_in:
            warn("This codec was made for a function of yours, which files do not hold. Call set_distortion on it.")
        effort = self.distortion.rounds if effort is None else effort
        check_count("effort", effort, least=0)
        if effort:
            self._require_transforms("effort")
        return effort

    def _require_transforms(self, what: str) -> None:
        if None in self.transforms:
            raise ValueError(f"{what} needs an encoder and a decoder that run alone, which the model lacks.")

    def _decode(self, packet: FilePacket) -> Tensor:
        """Return the output as a batch of one."""
        reader = Reader(self.setting(packet.coding, packet.rate), packet.payloads)
        try:
            with self.running():
                padded = self.read_latents(reader, self.geometry.at(packet.size).layout)
        except PacketError:  # The checksum held, so the payloads were read with the wrong tables.
            padded = None
        if padded is None or reader.table_check & TABLE_CHECK_MASK != packet.table_check:
            raise PacketError(
                "it is whole, but this machine's scales differ from the sender's by more than the codec's tolerance. "
                "Run both ends in full float32, or requantize with a larger tolerance"
            )
        return self.finished(padded, packet.size)

    def _region_grid(self, size: Sequence[int]) -> tuple[int, ...]:
        """Return the regions along each axis for the size that a file claims, or refuse that size."""
        try:
            self._check_size(size)
        except ValueError as error:
            raise PacketError(str(error).rstrip(".")) from None
        return self.geometry.at(size).grid

    def _check_size(self, size: Sequence[int], is_searched: bool = False) -> None:
        what = f"{'an image' if len(size) == 2 else 'a sequence'} of {' x '.join(map(str, size))}"
        padded = math.prod(self.geometry.padded_size(size))
        if not 0 < math.prod(size) <= self.max_pixels or padded > 2 * self.max_pixels:
            raise ValueError(f"{what} is empty or over max_pixels, {self.max_pixels:,}.")
        trial = self.geometry.trials[0]
        check_memory(padded * trial.bytes_per_pixel, what, "Cut it into smaller ones.")
        if is_searched:
            check_memory(padded * trial.graph_bytes_per_pixel, f"a search on {what}", "Cut it up, or pass effort=0.")
