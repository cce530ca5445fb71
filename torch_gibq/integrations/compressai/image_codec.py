"""A trained CompressAI model as the model of a codec."""

import copy
import functools
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_gibq._plain_checks import check_count
from torch_gibq.codecs import version2
from torch_gibq.codecs.base import CodecBase
from torch_gibq.codecs.codec import LatentCodec
from torch_gibq.codecs.coders import LatentCoder, ScaleCoder
from torch_gibq.coding.files.model import MOST_CHANNELS, Form, Pass, Transform, Transforms
from torch_gibq.coding.files.packet import Coding
from torch_gibq.formats.header import read_header, write_header
from torch_gibq.layers.conditional import ConditionalQuantizer
from torch_gibq.running.models import copy_model, unwrap

from .stand_ins import ConditionalStandIn, install_stand_ins, running
from .swapping import check_supported

USUAL_TOLERANCE = 1e-4


class ImageCodec(LatentCodec):
    """The :class:`LatentCodec` around a copy of a CompressAI model, whose own prior it can use.

    :func:`requantize` builds and calibrates one. ``gibq.save(codec, path)`` and ``gibq.load(model, path)`` carry it.
    A task and ``effort`` need a model with ``g_a`` and ``g_s``.
    """

    def __init__(self, model: nn.Module, states: int = 32, channels: int = 3) -> None:
        check_supported(model)
        model = copy_model(unwrap(model)).eval()
        CodecBase.__init__(self, model, install_stand_ins(model))  # Its model is more than an encoder and a decoder.
        self.set_form(Form(channels, axes=2))
        self.use_own_prior(states, USUAL_TOLERANCE)

    @classmethod
    @torch.inference_mode(False)
    def build(cls, model: Any, blueprint: Mapping[str, Any], state: Mapping[str, Tensor]) -> "ImageCodec":
        """Build a codec into which :func:`load` can read a saved one."""
        if isinstance(model, type | LatentCodec):
            raise ValueError(f"the file holds a codec around a {blueprint['architecture']}. Pass one, untrained.")
        check_count("channels", blueprint["channels"], most=MOST_CHANNELS)
        codec = cls(model, channels=blueprint["channels"])
        codec.expects_task = bool(blueprint["task"])
        return codec

    def blueprint(self) -> dict[str, Any]:
        """Return what :meth:`build` needs to know."""
        return {"architecture": type(self.model).__name__, "channels": self.form.channels, "task": self.expects_task}

    @functools.cached_property
    def has_side_latents(self) -> bool:  # type: ignore[override]
        return any(isinstance(each, ConditionalStandIn) for each in self.model.modules())

    @property
    def transforms(self) -> Transforms:
        return Transforms(self.model._modules.get("g_a"), getattr(self.model, "g_s", None))

    def write_latents(self, current: Pass, x: Tensor, latent: Tensor | None = None) -> tuple[Any, int]:
        model = self.model
        if latent is not None:
            model = _with_transform(model, "g_a", functools.partial(_known_or_computed, model.g_a, x, latent))
        with running(current):
            sent = model.compress(x)
        return sent["shape"], len(sent["strings"])

    def read_latents(self, current: Pass, layout: tuple[Any, int], decoder: Transform | None = None) -> Tensor:
        shape, strings = layout
        model = self.model if decoder is None else _with_transform(self.model, "g_s", decoder)
        with running(current):
            return model.decompress([[b""] for _ in range(strings)], shape)["x_hat"]

    def use_own_prior(self, states: int, tolerance: float) -> None:
        """Code with the model's scales alone: by rounding, and unless ``states`` is 0, with a trellis too."""
        grids = {Coding.ROUNDING: 0, Coding.TRELLIS: states} if states else {Coding.ROUNDING: 0}
        quantizers = {coding: ConditionalQuantizer(each, tolerance=tolerance) for coding, each in grids.items()}
        self.set_coders({coding: ScaleCoder(quantizer) for coding, quantizer in quantizers.items()})

    def coder(self, coding: Coding) -> LatentCoder:
        if coding == Coding.VERSION_2 and Coding.TRELLIS in self.codings:
            # Without images, both ends built this coder at format 2, so its files exist without a saved codec.
            trellis: Any = self.coder(Coding.TRELLIS)
            return version2.Version2Coder(trellis.quantizer, self.geometry.trials[0].channels).to(self.like)
        return super().coder(coding)

    def blank_coder(self, coding: Coding) -> LatentCoder:
        if coding == Coding.CONTEXT:
            return super().blank_coder(coding)
        if coding == Coding.VERSION_2:
            return version2.Version2Coder(ConditionalQuantizer(), self.geometry.trials[0].channels)
        return ScaleCoder(ConditionalQuantizer())

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        if f"{prefix}amplification" in state_dict:
            header = read_header(self.get_extra_state()) | {"codings": [Coding.VERSION_2]}
            state_dict[f"{prefix}_extra_state"] = write_header(header)
            version2.rename_parts(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "amplification" not in state["_buffers"]:
            super().__setstate__(state)
            return
        # It was pickled whole at format 2.
        modules = state["_modules"]
        CodecBase.__init__(self, modules["model"], modules["bottlenecks"])
        self.set_form(Form(state["geometry"].channels, axes=2))
        self.set_coders({Coding.VERSION_2: version2.coder_of_pickle(state)})
        self.max_pixels = state["max_pixels"]
        self.expects_task = state["expects_task"]
        self.distortion = state["_downstream"] or self.distortion


def _known_or_computed(transform: Transform, known_input: Tensor, known_output: Tensor, x: Tensor) -> Tensor:
    return known_output.clone() if x is known_input else transform(x)


def _with_transform(model: nn.Module, name: str, transform: Transform) -> Any:
    """Return a shallow copy with another transform, since other threads may be using the model itself."""
    other = copy.copy(model)
    vars(other)[name] = transform  # An attribute hides a submodule or a method of its name.
    return other
