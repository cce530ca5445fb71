"""Turns images or sequences into self-contained files and back, with any model that hands its latents to a pass."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_gibq._plain_checks import check_count
from torch_gibq._tensors import as_tensor
from torch_gibq.coding.files.inputs import each_input
from torch_gibq.coding.files.model import Form, Pass, Transform, Transforms
from torch_gibq.coding.files.packet import Coding
from torch_gibq.coding.files.receiver import FileReceiver
from torch_gibq.coding.request import MaxBytes
from torch_gibq.errors import naming_errors, warn
from torch_gibq.running.models import copy_model
from torch_gibq.running.tasks import CustomLoss, TaskSpec, resolve_task

from .autoencoder import Autoencoder
from .base import CodecBase
from .distortions import name_of
from .downstream import Downstream
from .probing import STRIDES, noise
from .sender import SearchingSender
from .weights import each_weight_map

CodecT = TypeVar("CodecT", bound="LatentCodec")


class LatentCodec(CodecBase):
    """Turns each image or sequence into one self-contained ``bytes``, and back, with a copy of an autoencoder.

    :func:`fit_latent_codec` returns one. Build one yourself only to :func:`load` a saved one into it. It stays in eval
    mode, and works in float32 or float64. A long sequence is coded in segments, which bounds the memory.

    Args:
        encoder: From (batch, channels, height, width) or (batch, channels, length) to a latent.
        decoder: From the latent back. Each is a module, a module's method, or a function without weights.

    Attributes:
        max_pixels: Inputs with more positions, and files that claim more, are refused.
        sample_rate: That of its audio, if the fit was told it.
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
            inputs = list(each_input(x, self.form.axes, self.form.peak is None, as_tensor))
            sender = SearchingSender(self, step, self._read_effort(effort))
            return sender.write(inputs, max_bytes, each_weight_map(weights, inputs))

    def decompress(self, packets: Sequence[bytes]) -> Tensor | list[Tensor]:
        """Return the outputs as a batch, or as a list if their sizes differ.

        Raises:
            PacketError: If a file is damaged, is from another codec, or claims too large a size.
        """
        outputs = FileReceiver(self).read(packets, type(self).__name__)
        return outputs if len(outputs) else torch.zeros(0, self.form.channels, *[0] * self.form.axes)

    def forward(self, x: Any, step: float | None = None, **options: Any) -> Tensor | list[Tensor]:
        """Return what the receiver gets. The options are those of :meth:`compress`."""
        return self.decompress(self.compress(x, step, **options))

    def set_task(self: CodecT, task: Any, objective: TaskSpec | None = None, *, rounds: int = 3) -> CodecT:
        """Spend the bytes on a network, as ``requantize(task=...)`` does, or with ``None`` on the input itself.

        Args:
            task: The network that will read the decoded inputs.
            objective: What counts in its output, in any form that the ``task`` of :func:`insert` takes.
            rounds: The default ``effort`` of :meth:`compress` from now on.
        """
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
    def positions_per_second(self) -> float:
        """How many frames the latent of a second of audio has."""
        return (self.sample_rate or math.nan) / self.geometry.strides[0] * self.geometry.positions_per_tile

    @property
    def kbps(self) -> float | None:
        """The rate that an audio codec was fitted for."""
        if self.sample_rate is None or Coding.CONTEXT not in self.codings:
            return None
        quantizers: Any = self.coder(Coding.CONTEXT).quantizers
        return quantizers[0].bits_per_position * self.positions_per_second / 1000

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
