"""Makes an image codec of a trained CompressAI model."""

import copy
import functools
from collections.abc import Mapping
from itertools import chain, islice
from typing import Any

import torch
from compressai.entropy_models import EntropyBottleneck, GaussianConditional
from torch import Tensor, nn

from torch_gibq._checks import check_count
from torch_gibq._precision import full_precision
from torch_gibq.codecs.calibration import calibrate_codec, sample_crops, warn_if_worse
from torch_gibq.codecs.codec import FileCodec
from torch_gibq.codecs.inputs import each_image
from torch_gibq.codecs.model import Pass, Transform, Transforms
from torch_gibq.errors import naming_errors
from torch_gibq.running.models import copy_model, dtype_of, unwrap
from torch_gibq.running.tasks import TaskSpec

from .stand_ins import ConditionalStandIn, install_stand_ins, running
from .swapping import check_supported
from .trials import check_decodes_any_values, check_only_rounds

_MOST_IMAGES = 4096
_MOST_CHANNELS = 1024


class ImageCodec(FileCodec):
    """Turns each image into one self-contained ``bytes``, and back, with a copy of a CompressAI model.

    :func:`requantize` builds one and fits its tables. ``gibq.save(codec, path)`` and ``gibq.load(model, path)`` carry
    it. It stays in eval mode, and works in float32 or float64. A task needs a model with ``g_a`` and ``g_s``.

    Attributes:
        max_pixels: Larger images, and packets that claim to be, are refused.
    """

    def __init__(self, model: nn.Module, states: int = 32, channels: int = 3) -> None:
        check_supported(model)
        model = copy_model(unwrap(model)).eval()
        bottlenecks = install_stand_ins(model)
        has_hyperprior = any(isinstance(each, ConditionalStandIn) for each in model.modules())
        super().__init__(model, bottlenecks, has_hyperprior, states, channels)

    @classmethod
    @torch.inference_mode(False)
    def build(cls, model: Any, blueprint: Mapping[str, Any], state: Mapping[str, Tensor]) -> "ImageCodec":
        """Build a codec into which :func:`load` can read a saved one."""
        if isinstance(model, type):
            raise ValueError(f"the file holds a codec around a {blueprint['architecture']}. Pass one, untrained.")
        check_count("channels", blueprint["channels"], most=_MOST_CHANNELS)
        codec = cls(model, channels=blueprint["channels"])
        codec.expects_task = bool(blueprint["task"])
        return codec

    def blueprint(self) -> dict[str, Any]:
        """Return what :meth:`build` needs to know."""
        return {
            "architecture": type(self.model).__name__,
            "channels": self.geometry.channels,
            "task": self.expects_task,
        }

    @property
    def transforms(self) -> Transforms:
        return Transforms(self.model._modules.get("g_a"), getattr(self.model, "g_s", None))

    def write_latents(self, current: Pass, image: Tensor, latent: Tensor | None = None) -> tuple[Any, int]:
        sent = self.send(current, image, latent)
        return sent["shape"], len(sent["strings"])

    def read_latents(self, current: Pass, layout: tuple[Any, int], decoder: Transform | None = None) -> Tensor:
        return self.receive(current, *layout, decoder=decoder)

    def send(self, current: Pass, padded: Tensor, y: Tensor | None = None) -> dict[str, Any]:
        """Run the model's ``compress`` under a pass. Given the latent, the analysis transform is skipped."""
        model = self.model
        if y is not None:
            model = _with_transform(model, "g_a", functools.partial(_known_or_computed, model.g_a, padded, y))
        with torch.no_grad(), full_precision(self.amplification), running(current):
            return model.compress(padded)

    def receive(self, current: Pass, shape: Any, strings: int, *, decoder: Transform | None = None) -> Tensor:
        """Run the model's ``decompress`` under a pass, with so many empty strings."""
        model = self.model if decoder is None else _with_transform(self.model, "g_s", decoder)
        with torch.no_grad(), full_precision(self.amplification), running(current):
            return model.decompress([[b""] for _ in range(strings)], shape)["x_hat"]


@torch.inference_mode(False)
def requantize(
    model: nn.Module,
    images: Any = None,
    task: Any = None,
    *,
    objective: TaskSpec | None = None,
    rounds: int = 3,
    states: int = 128,
    tolerance: float | None = None,
    progress: bool = True,
) -> ImageCodec:
    """Return a codec that works at any rate, from a trained CompressAI model. The model stays as it is.

    It may need fewer bytes than the model, or more. Given ``images``, it warns if it needs more.

    Args:
        model: A factorized, hyperprior, checkerboard or ELIC model, whose layers may have been changed.
        images: A few dozen images like those to be sent, from 0 to 1: a batch, a list or a loader. Without any, the
            codec keeps Gaussian tables. It may then be worse than the model, but two machines build the same one.
        task: A network that will read the decoded images, from 0 to 1. The sender then gives each region the step
            that the network deserves there. The receiver does not need it.
        objective: What counts in the network's output, as ``task`` does for ``insert``: ``"classification"``,
            ``"mse"`` or a function of the output. By default logits are a classification, and all else is ``"mse"``.
        rounds: How often the sender tries a packet on the task, and steers its errors away from what the task reacts
            to. With 0 it only picks the regions' steps, which is faster.
        states: As for :class:`ConditionalQuantizer`.
        tolerance: By what share two machines' scales may differ. By default it is measured on ``images``.
        progress: Show a bar.

    Raises:
        ValueError: If the model is no image model, has a pixel-by-pixel context or counts on rounding, or if the
            images do not suit it.
    """
    with naming_errors("requantize"):
        stream = islice(each_image(() if images is None else images), _MOST_IMAGES)
        first = list(islice(stream, 1))
        if images is not None and not first:
            raise ValueError("images is empty. Pass at least one, or None.")
        codec = ImageCodec(model, states, channels=first[0].shape[1] if first else 3)
        _check_reproduces(codec, model)
        codec.set_task(task, objective, rounds=rounds)
        crops = sample_crops(codec, chain(first, stream))
        calibrate_codec(codec, crops, tolerance, progress)
        if crops and not codec.expects_task:
            stock = copy_model(unwrap(model)).to(dtype_of(codec)).eval()
            warn_if_worse(codec, crops, functools.partial(_bits_and_image, stock))
    return codec


def _check_reproduces(codec: ImageCodec, model: nn.Module) -> None:
    """Only a new codec is checked. One that is built for a saved file has no weights yet, and must open that file."""
    for layer in model.modules():
        if isinstance(layer, EntropyBottleneck | GaussianConditional):
            check_only_rounds(layer)
    image = codec.geometry.trial_image().to(codec.amplification)
    with full_precision(image):
        check_decodes_any_values(codec.model, image)


def _bits_and_image(stock: nn.Module, image: Tensor) -> tuple[float, Tensor]:
    """Ask the forward pass, since the model's own coder needs an ``update`` and hangs on large values."""
    output = stock(image)
    bits = -torch.stack([likelihoods.log2().sum() for likelihoods in output["likelihoods"].values()]).sum()
    return float(bits.nan_to_num(0, 0, 0)), output["x_hat"].clamp(0, 1)


def _known_or_computed(transform: Transform, known_input: Tensor, known_output: Tensor, x: Tensor) -> Tensor:
    return known_output.clone() if x is known_input else transform(x)


def _with_transform(model: nn.Module, name: str, transform: Transform) -> Any:
    """Return a shallow copy with another transform, since other threads may be using the model itself."""
    other = copy.copy(model)
    vars(other)[name] = transform  # An attribute hides a submodule or a method of its name.
    return other
