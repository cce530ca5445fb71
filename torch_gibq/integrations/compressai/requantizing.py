"""Makes a better codec of a trained CompressAI model."""

from itertools import chain, islice
from typing import Any

import torch
from compressai.entropy_models import EntropyBottleneck, GaussianConditional
from torch import nn

from torch_gibq._plain_checks import check_choice
from torch_gibq._tensors import as_tensor
from torch_gibq.codecs.calibration import MOST_INPUTS, Plan, calibrate_codec, sample_crops
from torch_gibq.codecs.probing import trial_input
from torch_gibq.codecs.tolerance import measured_tolerance
from torch_gibq.coding.files.inputs import each_input
from torch_gibq.coding.grids import GRID_STATES
from torch_gibq.errors import naming_errors
from torch_gibq.running.samples import representative
from torch_gibq.running.tasks import TaskSpec

from .image_codec import USUAL_TOLERANCE, ImageCodec
from .trials import check_decodes_any_values, check_only_rounds


@torch.inference_mode(False)
def requantize(
    model: nn.Module,
    images: Any = None,
    task: Any = None,
    *,
    exact: bool = False,
    distortion: Any = "mse",
    objective: TaskSpec | None = None,
    rounds: int = 3,
    states: int = 128,
    tolerance: float | None = None,
    progress: bool = True,
) -> ImageCodec:
    """Return a :class:`LatentCodec` that works at any rate, from a trained CompressAI model, which stays as it is.

    It adds a learned context to the model's own prior. It tries rounding and a trellis on held-out images, and keeps
    the better. For an image on which that fails, the sender falls back to the model's own coding.

    Args:
        model: A factorized, hyperprior, checkerboard or ELIC model, whose layers may have been changed.
        images: Images like those to be sent, from 0 to 1: a batch, a list or a loader. A few hundred are best. Without
            any there is no context, the sender tries both grids on each image, and two machines build the same codec.
        task: A network that will read the decoded images, from 0 to 1. The sender then gives each region the step
            that the network deserves there, and searches for its sake. The receiver does not need it.
        exact: Only round, so that at ``step=1`` and ``effort=0`` the pixels are the model's own.
        distortion: Without a task, what counts as better, as for ``fit_latent_codec``.
        objective: What counts in the task's output: ``"classification"``, ``"mse"``, a function of the output, or a
            loss of the outputs for the decoded and the original image. By default the network tells, as for ``insert``.
        rounds: With a task, the default ``effort``. With 0 the sender only picks the regions' steps, which is faster.
        states: The size of the trellis to try, as for :class:`ConditionalQuantizer`.
        tolerance: By what share two machines' scales may differ. By default it is measured on ``images``.
        progress: Show bars.

    Raises:
        ValueError: If the model is no image model, has a pixel-by-pixel context or counts on rounding, or if the
            images do not suit it.
    """
    with naming_errors("requantize"):
        check_choice("exact", exact, (False, True))
        check_choice("states", states, GRID_STATES)
        states = 0 if exact else states
        stream = each_input(() if images is None else representative(images, MOST_INPUTS), 2, True, as_tensor)
        first = list(islice(stream, 1))
        if images is not None and not first:
            raise ValueError("images is empty. Pass at least one, or None.")
        codec = ImageCodec(model, states, channels=first[0].shape[1] if first else 3)
        _check_reproduces(codec, model)
        codec.set_distortion(distortion)
        if task is not None and task != "mse":
            codec.set_task(task, objective, rounds=rounds)
        crops = sample_crops(chain(first, stream), codec.geometry)
        if tolerance is None:
            tolerance = measured_tolerance(codec, crops) if crops and codec.has_side_latents else USUAL_TOLERANCE
        codec.use_own_prior(states, tolerance)
        if crops:
            hint_tolerance = tolerance if codec.has_side_latents else None
            calibrate_codec(codec, crops, Plan(states, None, hint_tolerance, progress))
    return codec


def _check_reproduces(codec: ImageCodec, model: nn.Module) -> None:
    """Only a new codec is checked. One that is built for a saved file has no weights yet, and must open that file."""
    for layer in model.modules():
        if isinstance(layer, EntropyBottleneck | GaussianConditional):
            check_only_rounds(layer)
    with codec.running():
        check_decodes_any_values(codec.model, trial_input(codec.geometry).to(codec.like))
