"""Turns images or sequences into self-contained files and back, with any model that hands its latents to a pass."""

import contextlib
import functools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torch_gibq._checks import check_count
from torch_gibq._memory import check_memory
from torch_gibq._precision import full_precision
from torch_gibq.coding.frame import as_packets, fingerprint, read_max_bytes
from torch_gibq.coding.request import MaxBytes
from torch_gibq.errors import NotFittedError, PacketError, naming_errors
from torch_gibq.fitting.warnings import warn
from torch_gibq.formats.header import read_header, write_header
from torch_gibq.layers.context import ContextQuantizer
from torch_gibq.running.models import copy_model, device_of, dtype_of
from torch_gibq.running.tasks import TaskSpec

from .autoencoder import Autoencoder
from .coders import ContextCoder, LatentCoder
from .distortions import name_of, resolve_distortion
from .downstream import Downstream
from .geometry import STRIDES, Geometry, cropped, find_geometry, noise
from .inputs import check_input, each_input
from .model import Form, Pass, Transform, Transforms, read_form
from .packet import TABLE_CHECK_MASK, Coding, FilePacket, read_coding
from .passes import Reader, Setting
from .probing import try_input
from .regions import Rate, each_weight_map, level_of
from .sender import Source, best_file

_DEFAULT_MAX_PIXELS = 1 << 25
_PREFERRED = (Coding.VERSION_2, Coding.CONTEXT, Coding.TRELLIS, Coding.ROUNDING)

CodecT = TypeVar("CodecT", bound="LatentCodec")


class LatentCodec(nn.Module):
    """Turns each image or sequence into one self-contained ``bytes``, and back, with a copy of an autoencoder.

    :func:`fit_latent_codec` returns one. Build one yourself only to :func:`load` a saved one into it. It stays in eval
    mode, and works in float32 or float64.

    Args:
        encoder: From (batch, channels, height, width) or (batch, channels, length) to a latent.
        decoder: From the latent back. Each is a module, a module's method, or a function without weights.

    Attributes:
        max_pixels: Inputs with more positions, and files that claim more, are refused.
    """

    like: Tensor
    """An empty tensor of the codec's dtype, on its device."""
    has_hyperprior = False
    """Whether the model predicts scales. If not, any latents with fixed densities are the main ones."""

    def __init__(self, encoder: Any, decoder: Any) -> None:
        with naming_errors(type(self).__name__):
            self._hold(copy_model(Autoencoder(encoder, decoder)))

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

    def set_distortion(self: CodecT, distortion: Any) -> CodecT:
        """Say what ``effort`` keeps small, as for :func:`fit_latent_codec`. A name is saved, but no function."""
        self.distortion = resolve_distortion(distortion, None if self._form is None else self._form.axes)
        self.expects_task = False
        self._lost_distortion = False
        return self

    def set_task(self: CodecT, task: Any, objective: TaskSpec | None = None, *, rounds: int = 3) -> CodecT:
        """Spend the bytes on a network, as ``requantize(task=...)`` does, or with ``None`` on the input itself."""
        if task is None or task == "mse":
            return self.set_distortion("mse")
        self._require_transforms("a task")
        self.distortion = Downstream(task, objective, rounds)
        self.expects_task = True
        return self

    def train(self: CodecT, mode: bool = True) -> CodecT:
        return super().train(False)

    # An adapter for another kind of model defines these three. They are called within ``running``.

    @property
    def transforms(self) -> Transforms:
        """Either is ``None`` if the model cannot run it alone. A search needs both."""
        return Transforms(self.model.encode, self.model.decode)

    def write_latents(self, current: Pass, x: Tensor, latent: Tensor | None = None) -> Any:
        """Hand the latents of a padded input to a pass. ``latent`` takes the place of the encoder's output.

        Returns:
            The *layout*, which is all that :meth:`read_latents` must know of the input. It is made of lists, tuples
            and dicts of whole numbers, each of which grows in step with the input's sides.
        """
        latent = self.model.encode(x) if latent is None else latent
        if latent.dim() != x.dim() or len(latent) != 1:
            raise RuntimeError(f"an input of {tuple(x.shape)} gave a latent of {tuple(latent.shape)}")
        current.main(latent, torch.ones_like(latent), None)
        return tuple(latent.shape)

    def read_latents(self, current: Pass, layout: Any, decoder: Transform | None = None) -> Tensor:
        """Ask a pass for the latents, and return the padded output. ``decoder`` takes the place of the model's own."""
        scales = self.like.new_ones(layout)
        return (decoder or self.model.decode)(current.main(None, scales, None))

    # Senders and calibration use these.

    @property
    def form(self) -> Form:
        if self._form is None:
            raise NotFittedError(f"{type(self).__name__} has not been fitted. Call fit_latent_codec, or gibq.load.")
        return self._form

    @property
    def codings(self) -> list[Coding]:
        """Those that it writes, from the best."""
        return [coding for coding in _PREFERRED if coding.name.lower() in self.coders]

    def coder(self, coding: Coding) -> LatentCoder:
        if coding not in self.codings:
            raise PacketError("another codec wrote it")
        return self.coders[coding.name.lower()]

    def set_coders(self, coders: Mapping[Coding, LatentCoder]) -> None:
        named = {coding.name.lower(): coder for coding, coder in coders.items()}
        self.coders: Any = nn.ModuleDict(named).to(self.like).eval()

    def blank_coder(self, coding: Coding) -> LatentCoder:
        """Return a coder that a checkpoint can be loaded into."""
        if coding != Coding.CONTEXT:
            raise ValueError(f"only a model with a prior of its own has the coder {coding.name.lower()!r}.")
        return ContextCoder([ContextQuantizer(channels, 0) for channels in self.geometry.trials[0].channels])

    def set_form(self, form: Form, strides: Sequence[int] = STRIDES) -> None:
        """Find the model's geometry for such inputs, or raise ``ValueError``."""
        choices = [(stride,) * form.axes for stride in (strides if form.stride is None else [form.stride])]
        with self.running():
            if isinstance(self.model, Autoencoder):
                self.model.use_tiles(None if form.tile is None else noise(form.channels, form.tile).to(self.like))
            choices = choices if form.tile is None else [tuple(form.tile)]
            self.geometry: Geometry = find_geometry(functools.partial(try_input, self), form.channels, choices)
        self._form: Form | None = form._replace(stride=self.geometry.strides[0])

    def setting(self, coding: Coding, rate: Rate) -> Setting:
        keeps_densities = coding == Coding.ROUNDING and rate.level == 0 and rate.regions is None
        return Setting(self.bottlenecks, self.has_hyperprior, self.coder(coding), rate, keeps_densities)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        with torch.no_grad(), full_precision(self.like):
            yield

    def padded(self, x: Tensor) -> Tensor:
        check_input(x, self.form)
        return self.geometry.padded(x.to(self.like))

    def finished(self, padded: Tensor, size: Sequence[int]) -> Tensor:
        """Return the receiver's output, given the decoder's."""
        output = cropped(padded, size).nan_to_num(0)
        return output.clamp_(0, 1) if self.form.peak is None else output

    # The rest is the mechanism.

    def _hold(self, model: nn.Module, bottlenecks: Iterable[nn.Module] = ()) -> None:
        """Start the codec around a model, which belongs to it from now on."""
        super().__init__()
        self.max_pixels = _DEFAULT_MAX_PIXELS
        self.expects_task = False
        self.distortion = resolve_distortion("mse", None)
        self._form = None
        self._lost_distortion = False
        self.model: Any = model
        self.bottlenecks = nn.ModuleList(bottlenecks)
        self.register_buffer("like", torch.zeros(0), persistent=False)
        self.set_coders({})
        self.to(device_of(model), torch.promote_types(dtype_of(model), torch.float32))
        self.requires_grad_(False).eval()

    def get_extra_state(self) -> Tensor:
        values = {"form": self._form, "codings": self.codings, "distortion": name_of(self.distortion)}
        return write_header(values | {"task": self.expects_task})

    def set_extra_state(self, state: Tensor) -> None:
        """Take the shape of the saved codec. torch loads the weights afterwards."""
        try:
            self._take_header(**read_header(state))
        except TypeError as error:
            raise ValueError(f"the description of the codec is damaged: {error}.") from error

    def _take_header(self, form: Any, codings: list[int], distortion: str | None, task: bool) -> None:
        if form is None:
            self._form = None
        elif read_form(form) != self._form:
            self.set_form(read_form(form))
        if (form is None) != (not codings):
            raise ValueError("the description of the codec is damaged.")
        self.set_coders({coding: self.blank_coder(coding) for coding in map(Coding, codings)})
        if name_of(self.distortion) is not None:  # A function that was given before the load stays.
            self.set_distortion(distortion or "mse")
            self.expects_task = bool(task)
            self._lost_distortion = distortion is None

    def _read_effort(self, effort: int | None) -> int:
        is_stand_in = name_of(self.distortion) is not None
        if self.expects_task and is_stand_in:
            warn("This codec was made for a task, which files do not hold. Call set_task(network) on a sender.")
        elif effort and self._lost_distortion and is_stand_in:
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

    def key(self, coding: Coding) -> int:
        """A file's checksum starts from that of the weights and the coder, which a cast to float64 leaves alone."""
        if self.like.dtype not in (torch.float32, torch.float64):
            raise ValueError(f"in {self.like.dtype}, two machines would not agree. Load the codec in float32.")
        state = self.coder(coding).state_dict()
        state |= self.model.state_dict(prefix="model.") | self.bottlenecks.state_dict(prefix="bottlenecks.")
        return fingerprint(tensor.float().numpy(force=True) for _, tensor in sorted(state.items()))
