"""Makes a codec of a trained audio model, with a context in the place of its residual quantizer."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_gibq._plain_checks import check_amount, check_choice
from torch_gibq._tensors import as_tensor
from torch_gibq.codecs.base import CodecBase
from torch_gibq.codecs.calibration import MOST_INPUTS, Plan
from torch_gibq.codecs.codec import LatentCodec
from torch_gibq.codecs.density import Density
from torch_gibq.codecs.fitting import fit_to_budget
from torch_gibq.coding.files.inputs import each_input
from torch_gibq.coding.files.model import Form, Pass, Transform
from torch_gibq.coding.grids import GRID_STATES
from torch_gibq.errors import naming_errors
from torch_gibq.running.models import copy_model, unwrap
from torch_gibq.running.samples import representative

from .networks import LOUDNESS_LEVELS_PER_OCTAVE, kind_of

_USUAL_LOUDNESS = -4.0 * LOUDNESS_LEVELS_PER_OCTAVE
_LOUDNESS_SPREAD = 2.0 * LOUDNESS_LEVELS_PER_OCTAVE


class AudioCodec(LatentCodec):
    """The :class:`LatentCodec` around a copy of an ``EncodecModel``, a ``DacModel`` or a ``MimiModel``.

    :func:`requantize` builds and calibrates one. ``gibq.save(codec, path)`` and ``gibq.load(model, path)`` carry it.
    """

    has_side_latents = True

    def __init__(self, model: nn.Module) -> None:
        model = unwrap(model)
        networks = kind_of(model)(copy_model(model))
        CodecBase.__init__(self, networks, [_loudness_density()] if networks.is_normalized else [])
        self.set_form(Form(networks.channels, 1, math.inf, networks.stride, sample_rate=networks.sample_rate))

    @classmethod
    @torch.inference_mode(False)
    def build(cls, model: Any, blueprint: Mapping[str, Any], state: Mapping[str, Tensor]) -> "AudioCodec":
        """Build a codec into which :func:`load` can read a saved one."""
        if type(model).__name__ != blueprint["architecture"]:
            raise ValueError(f"the file holds a codec around a {blueprint['architecture']}. Pass one, untrained.")
        return cls(model)

    def blueprint(self) -> dict[str, Any]:
        """Return what :meth:`build` needs to know, and the config from which the commands build the model."""
        model = self.model.model
        config = {name: value for name, value in model.config.to_dict().items() if not name.startswith("_")}
        return {"architecture": type(model).__name__, "config": config}

    def write_latents(self, current: Pass, x: Tensor, latent: Tensor | None = None) -> tuple[Any, Any]:
        chunks = []
        if self.model.is_normalized:
            loudness = self.model.loudness(x)
            chunks = list(loudness.shape[2:])
            current.side(0, loudness, chunks)
        return chunks, super().write_latents(current, x, latent)

    def read_latents(self, current: Pass, layout: tuple[Any, Any], decoder: Transform | None = None) -> Tensor:
        chunks, shape = layout
        side = [current.side(0, None, chunks)] if chunks else []
        decode = decoder or self.model.decode
        return super().read_latents(current, shape, lambda latent: decode(latent, *side))


@torch.inference_mode(False)
def requantize(
    model: nn.Module,
    clips: Any,
    kbps: float,
    *,
    distortion: Any = "spectral",
    states: int = 128,
    progress: bool = True,
) -> AudioCodec:
    """Return a :class:`LatentCodec` that works at any rate, from a trained audio codec, which stays as it is.

    The model's own normalisation, chunks and channels hold. DAC's and Mimi's decoders know only what their codebooks
    give, so a fine step approaches the model's own highest rate, and cannot pass it.

    Args:
        model: An ``EncodecModel``, a ``DacModel`` or a ``MimiModel``.
        clips: Sounds like those to be sent, at the model's sample rate: a batch, a loader, or a list of any lengths.
            Each is (channels, samples), or (samples,) in mono. Ten minutes or more are best.
        kbps: The mean rate at ``step=1``, in kbit/s.
        distortion, states, progress: As for ``fit_latent_codec``.
    """
    with naming_errors("requantize"):
        check_amount("kbps", kbps)
        check_choice("states", states, GRID_STATES)
        codec = AudioCodec(model).set_distortion(distortion)
        plan = Plan(states, 1000 * float(kbps) / codec.positions_per_second, None, progress)
        fit_to_budget(codec, each_input(representative(clips, MOST_INPUTS), 1, False, as_tensor), plan)
    return codec


def _loudness_density() -> Density:
    """A chunk's loudness takes about 12 bits under this, which is too little to be worth a fit."""

    def cumulative(levels: Tensor) -> Tensor:
        return ((levels - _USUAL_LOUDNESS) / _LOUDNESS_SPREAD).sigmoid()

    return Density(torch.tensor([_USUAL_LOUDNESS], device="cpu"), cumulative)
