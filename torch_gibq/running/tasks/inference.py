"""Tells from a model, its output and its targets what its task is."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_gibq.errors import warn
from torch_gibq.running.call import Call
from torch_gibq.running.models import device_of, evaluating, keeping_random_state

from .base import main_output
from .detection import are_detections

UNDECIDED = "auto"

_SAMPLES = 8
_SIGNS_OF_CLASSES = ("num_classes", "n_classes", "classifier", "lm_head")
_USUAL_LOGITS = (1.0, 30.0)
"""The deviation among a trained classifier's logits lies in this range."""


def find_task(model: nn.Module, example: Call, dim: int) -> str:
    """Run the model on a few samples and return :func:`task_of_output`."""
    call = next(example.pieces(_SAMPLES, dim)).to(device_of(model))
    with torch.no_grad(), evaluating(model), keeping_random_state(model):
        output = call.copy().run(model)
    return task_of_output(model, output, call.target, "task")


def task_of_output(model: nn.Module, output: Any, target: Any, argument: str) -> str:
    """Return :func:`infer_task`'s answer. If that is in doubt, a warning names the ``argument`` that settles it."""
    name = infer_task(model, output, target)
    if name == UNDECIDED:
        _warn_if_outputs_may_be_logits(output, argument)
    return name


def infer_task(model: nn.Module, output: Any, target: Any) -> str:
    """Return the name of the task, or ``UNDECIDED``. Targets count first, and then what the model calls its parts."""
    if are_detections(output):
        return "detection"
    values = main_output(output).detach().float()
    if _are_probabilities(values):  # They would be misread as logits.
        return UNDECIDED
    return _told_by_target(values, target) or _told_by_model(model, output, values) or UNDECIDED


def _warn_if_outputs_may_be_logits(output: Any, argument: str) -> None:
    """For an undecided task, say what was assumed, unless the outputs could hardly be a trained classifier's."""
    values = main_output(output).detach().float()
    classes = values.movedim(1, -1) if values.dim() > 3 else values
    if classes.dim() < 2 or classes.shape[-1] < 2:
        return
    if _USUAL_LOGITS[0] < classes.std(-1).mean() < _USUAL_LOGITS[1]:
        warn(
            f"Nothing tells whether the model's {classes.shape[-1]} outputs are logits or values, so their squared "
            f"error is kept small. Pass {argument}='classification', which serves logits with fewer bits, or "
            f"{argument}='mse'."
        )


def _told_by_target(values: Tensor, target: Any) -> str | None:
    if not isinstance(target, Tensor) or not values.dim() or not target.numel():
        return None
    target = target.detach().float()
    is_whole = bool((target == target.round()).all())
    width = values.shape[1 if values.dim() > 3 else -1]
    if target.numel() != values.numel():
        return "classification" if is_whole and target.numel() * width == values.numel() else None
    target = target.reshape(values.shape).to(values.device)
    is_binary = is_whole and bool(((target == 0) | (target == 1)).all())
    if not (is_binary or _are_probabilities(target)):
        return "mse"
    # Scores that were trained on their squared error stay near such targets, and logits do not.
    is_one_choice = values[0].numel() == 1 or _are_probabilities(target)
    return "classification" if is_one_choice and (values - target).square().mean() > 0.25 else "mse"


def _told_by_model(model: nn.Module, output: Any, values: Tensor) -> str | None:
    config = getattr(model, "config", None)
    problem = getattr(config, "problem_type", None)
    has_one_score = getattr(config, "num_labels", None) == 1 and problem is None
    if has_one_score or problem in ("regression", "multi_label_classification"):
        return "mse"
    if (isinstance(output, Mapping) and "logits" in output) or hasattr(output, "logits"):
        return "classification"
    if _are_probabilities(values.exp()):
        return "classification"
    if values.dim() < 2 or values[0].numel() == 1:
        return None
    for module in model.modules():
        is_published = type(module).__module__.startswith("torchvision.models") and hasattr(module, "fc")
        if is_published or any(getattr(module, name, 0) not in (0, None) for name in _SIGNS_OF_CLASSES):
            return "classification" if _ends_in(module, model) else None
    return None


def _ends_in(module: nn.Module, model: nn.Module) -> bool:
    """Whether the model's last layer belongs to ``module``, so that it is not just the backbone of something else."""
    *_, last = model.modules()
    return any(each is last for each in module.modules())


def _are_probabilities(values: Tensor) -> bool:
    if values.dim() < 2 or values[0].numel() < 2 or not (values >= 0).all():
        return False
    sums = values.sum(1 if values.dim() > 3 else -1)
    return torch.allclose(sums, torch.ones_like(sums), atol=1e-2)
