"""The state of a codec: its model, what the model makes of each size, and the coders for its latents."""

import contextlib
import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torch_gibq._precision import full_precision
from torch_gibq.coding.files.base import FileCodec
from torch_gibq.coding.files.latent_codes import LatentCode
from torch_gibq.coding.files.model import Form, read_form
from torch_gibq.coding.files.packet import Coding
from torch_gibq.coding.frame import fingerprint
from torch_gibq.errors import NotFittedError, PacketError
from torch_gibq.formats.header import read_header, write_header
from torch_gibq.layers.context import ContextQuantizer
from torch_gibq.running.models import device_of, dtype_of

from .coders import ContextCoder, LatentCoder
from .density import Density
from .distortions import name_of, resolve_distortion
from .probing import STRIDES, find_geometry, try_input

_PREFERRED = (Coding.VERSION_2, Coding.CONTEXT, Coding.TRELLIS, Coding.ROUNDING)

CodecT = TypeVar("CodecT", bound="CodecBase")


class CodecBase(FileCodec, nn.Module):
    """All that a sender, a receiver and calibration work with.

    Args:
        model: It holds the weights, and belongs to the codec from now on.
        bottlenecks: A coder for each of the model's fixed densities, such as a :class:`Density`.
    """

    like: Tensor
    """An empty tensor of the codec's dtype, on its device."""

    def __init__(self, model: nn.Module, bottlenecks: Iterable[nn.Module] = ()) -> None:
        super().__init__()
        self.expects_task = False
        self.distortion = resolve_distortion("mse", None)
        self._form: Form | None = None
        self.lost_distortion = False
        """Whether it was saved with a user's function, for which another stands in."""
        self.model: Any = model
        self.bottlenecks = nn.ModuleList(bottlenecks)
        self.register_buffer("like", torch.zeros(0), persistent=False)
        self.set_coders({})
        self.to(device_of(model), torch.promote_types(dtype_of(model), torch.float32))
        self.requires_grad_(False).eval()

    @property
    def form(self) -> Form:
        if self._form is None:
            raise NotFittedError(f"{type(self).__name__} has not been fitted. Call fit_latent_codec, or gibq.load.")
        return self._form

    @property
    def codings(self) -> list[Coding]:
        return [coding for coding in _PREFERRED if coding.name.lower() in self.coders]

    def coder(self, coding: Coding) -> LatentCoder:
        if coding not in self.codings:
            raise PacketError("it is damaged, or another codec wrote it")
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
        if self._form is not None and form._replace(peak=None) == self._form._replace(peak=None):
            self._form = form
            return
        choices = [(stride,) * form.axes for stride in (strides if form.stride is None else [form.stride])]
        if form.tile is not None:
            choices = [tuple(form.tile)]
        with self.running():
            trial = functools.partial(try_input, self, self.model, self.like)
            self.geometry = find_geometry(trial, form.channels, choices)
        self._form = form._replace(stride=self.geometry.strides[0])

    def code(self, coding: Coding) -> LatentCode:
        return self.coder(coding).code

    def side_codes(self, has_floor: bool) -> list[Any]:
        """A side latent may also have a quantizer that the model was trained with."""
        return [each.code(has_floor) if isinstance(each, Density) else each for each in self.bottlenecks]

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        with torch.no_grad(), full_precision(self.like):
            yield

    def as_input(self, x: Tensor) -> Tensor:
        return x.to(self.like)

    def key(self, coding: Coding) -> int:
        """A file's checksum starts from that of the weights and the coder, which a cast to float64 leaves alone."""
        if self.like.dtype not in (torch.float32, torch.float64):
            raise ValueError(f"in {self.like.dtype}, two machines would not agree. Load the codec in float32.")
        state = self.coder(coding).state_dict()
        state |= self.model.state_dict(prefix="model.") | self.bottlenecks.state_dict(prefix="bottlenecks.")
        return fingerprint(tensor.float().numpy(force=True) for _, tensor in sorted(state.items()))

    def set_distortion(self: CodecT, distortion: Any) -> CodecT:
        """Say what ``effort`` keeps small, as for :func:`fit_latent_codec`. A name is saved, but no function."""
        self.distortion = resolve_distortion(distortion, None if self._form is None else self._form.axes)
        self.expects_task = False
        self.lost_distortion = False
        return self

    def train(self: CodecT, mode: bool = True) -> CodecT:
        return super().train(False)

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
            self.lost_distortion = distortion is None
