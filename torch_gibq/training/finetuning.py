"""Trains an inserted bottleneck, or the whole model around it, while its budget holds."""

import contextlib
import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from torch_gibq._checks import check_amount, check_choice, check_count
from torch_gibq._ranks import alone
from torch_gibq.fitting.warnings import warn
from torch_gibq.losses import BitBudget
from torch_gibq.running.batches import Batches, repeatable
from torch_gibq.running.call import Call
from torch_gibq.running.models import (
    copy_model,
    device_of,
    evaluating,
    restored_on_failure,
    run_until_stopped,
    stop_at_input,
    unwrap,
)
from torch_gibq.running.tasks import TaskSpec, resolve_task
from torch_gibq.running.tasks.base import Task
from torch_gibq.surgery.inserting.attachment import InsertedBottleneck, require_bottleneck

from .recording import record
from .schedule import warm_cosine

_TRIALS = 4
_NOTABLE_RISE = 1.25


@torch.inference_mode(False)
def finetune(
    model: nn.Module,
    data: Batches,
    *,
    steps: int = 500,
    train: str = "bottleneck",
    targets: str = "outputs",
    task: TaskSpec | None = None,
    min_bytes: int | None = None,
    lr: float = 1e-2,
    model_lr: float = 1e-4,
    progress: bool = True,
) -> list[float]:
    """Train a model that has a bottleneck, in place, and return the task loss of each step.

    A self-steering price on the bits holds the budget meanwhile, and a last pass over ``data`` restores it
    exactly. BatchNorm statistics and modes stay as they are. If anything fails, so do the weights. It runs
    on this process alone; to use many devices, train the inserted model under DDP as you would any other.

    Args:
        data: Batches as for ``insert``, read again as often as ``steps`` needs. Shuffle them.
        steps: The number of Adam steps. The learning rate has a short warm-up and a cosine decay.
        train: ``"bottleneck"`` alone, or the whole ``"model"`` except parameters that you have frozen.
        targets: The ``"outputs"`` of the original model, or the ``"labels"`` in ``data``.
        task: By default the one given to ``insert``; a callable must be given again.
        min_bytes: Under a cap, the steps take turns among lengths from this one up to the cap, so that all gain.
            It is a sixteenth of the cap by default. Give the cap itself to train for that length alone.
        lr: The bottleneck's learning rate, relative to the size of each of its tensors.
        model_lr: The learning rate of the model's own parameters.
        progress: Show a bar.
    """
    root = unwrap(model)
    bottleneck = require_bottleneck(root)
    check_count("steps", steps)
    check_choice("train", train, ("bottleneck", "model"))
    check_choice("targets", targets, ("outputs", "labels"))
    check_amount("lr", lr)
    check_amount("model_lr", model_lr)
    task = bottleneck.site.task if task is None else task
    if task is None:
        raise ValueError("the bottleneck was inserted with a callable task. Pass it again as task=.")

    shares = bottleneck.site.frame.shares_down_to(min_bytes)
    data = repeatable(data)
    trained = bottleneck if train == "bottleneck" else root
    teacher = None
    if targets == "outputs":
        teacher = root if train == "bottleneck" else copy_model(root).eval()
    groups = _parameter_groups(trained, bottleneck, lr, model_lr)
    if any(weight.dtype == torch.float16 for group in groups for weight in group["params"]):
        raise ValueError(
            "Adam's updates underflow in float16. Call model.float() first, or train the bottleneck alone."
        )
    with restored_on_failure(trained), evaluating(root), _only_training(root, groups), alone(), torch.enable_grad():
        task_loss = _task_loss(root, teacher, resolve_task(task))
        trials = list(islice(_cycle(root, data), _TRIALS))
        start = _trial_losses(bottleneck, task_loss, trials, shares)
        bottleneck.train()
        history = _optimize(root, task_loss, groups, _cycle(root, data), shares, steps, progress)
        bottleneck.eval().quantizer.rebudget(_quantizer_inputs(root, data, steps), keep_values=True)
        _warn_if_worse(start, _trial_losses(bottleneck, task_loss, trials, shares))
    return history


def _parameter_groups(
    trained: nn.Module, bottleneck: InsertedBottleneck, lr: float, model_lr: float
) -> list[dict[str, Any]]:
    ours = list(bottleneck.parameters())
    sizes = {weight: float(weight.detach().abs().median()) for weight in bottleneck.quantizer.parameters()}
    for transform in bottleneck.transforms:
        sizes |= transform.typical_sizes()
    groups = [{"params": [weight], "lr": lr * sizes[weight]} for weight in ours]
    theirs = [
        weight for weight in trained.parameters() if weight.requires_grad and all(weight is not own for own in ours)
    ]
    return [*groups, {"params": theirs, "lr": model_lr}]


@contextlib.contextmanager
def _only_training(model: nn.Module, groups: list[dict[str, Any]]) -> Iterator[None]:
    """Spare the gradients of all other parameters, and give each its flag and gradient back."""
    chosen = {id(weight) for group in groups for weight in group["params"]}
    saved = [(weight, weight.requires_grad, weight.grad) for weight in model.parameters()]
    try:
        for weight, _, _ in saved:
            weight.requires_grad_(id(weight) in chosen).grad = None
        yield
    finally:
        for weight, required, gradient in saved:
            weight.requires_grad_(required).grad = gradient


def _task_loss(model: nn.Module, teacher: nn.Module | None, task: Task) -> Callable[[Call], Tensor]:
    site = require_bottleneck(model).site

    def from_labels(call: Call) -> Tensor:
        if call.target is None:
            raise ValueError("targets='labels' needs (x, y) pairs, or dicts with 'labels'.")
        call = call.copy()
        return task.loss(call.run(model), call.target)

    if teacher is None:
        return from_labels
    original_bottleneck = require_bottleneck(teacher)

    def from_outputs(call: Call) -> Tensor:
        with original_bottleneck.bypassed(), torch.no_grad():
            original = call.copy().run(teacher)
        return task.imitation_loss(call.copy().run(model), original, site.mask_of(call))

    return from_outputs


@torch.no_grad()
def _trial_losses(
    bottleneck: InsertedBottleneck, task_loss: Callable[[Call], Tensor], trials: list[Call], shares: list[float]
) -> list[float]:
    """Return the mean loss at each length."""
    losses = []
    for share in shares:
        with bottleneck.limited(share):
            losses.append(sum(float(task_loss(call)) for call in trials) / len(trials))
    return losses


def _warn_if_worse(start: list[float], end: list[float]) -> None:
    for old, new in zip(start, end, strict=True):
        if new > _NOTABLE_RISE * old > 0:
            warn(
                f"Fine-tuning raised the task's loss from {old:.3g} to {new:.3g}. Lower lr or model_lr, and repeat it."
            )
            return


def _optimize(
    model: nn.Module,
    task_loss: Callable[[Call], Tensor],
    groups: list[dict[str, Any]],
    stream: Iterator[Call],
    shares: list[float],
    steps: int,
    progress: bool,
) -> list[float]:
    bottleneck = require_bottleneck(model)
    quantizer = bottleneck.quantizer
    budget = None
    if quantizer.can_drift and quantizer.active_features:
        with device_of(model):
            budget = BitBudget(quantizer.bits, distributed=False)
    optimizer = torch.optim.Adam(groups)
    schedule = warm_cosine(optimizer, steps)
    history: list[float] = []
    commitment = 0.0
    for call in tqdm(islice(stream, steps), "fine-tuning", steps, leave=False, disable=not progress, delay=1):
        turn = len(history) % len(shares)
        with record(quantizer) as rec, bottleneck.limited(shares[turn]):
            loss = task_loss(call)
        history.append(float(loss.detach()))
        if not math.isfinite(history[-1]):
            raise ValueError(f"the loss is {history[-1]} at step {len(history)}. Check the data, or lower lr.")
        # Passed straight through a codebook, the task's gradient drives features away from their codes. The
        # commitment term pulls them back just as hard if both are taken relative to their start.
        commitment = commitment or quantizer.encoder_loss_share * float(rec.loss.detach())
        # Each length counts relative to its own start, or the shortest would drown the rest.
        loss = loss / (abs(history[turn]) or 1.0)
        loss = loss if budget is None else budget(loss, rec.bits)
        optimizer.zero_grad()
        (loss + rec.loss / (commitment or 1.0)).backward()
        optimizer.step()
        schedule.step()
    return history


def _cycle(model: nn.Module, data: Batches) -> Iterator[Call]:
    while True:
        is_empty = True
        for call in require_bottleneck(model).site.calls(model, data):
            is_empty = False
            yield call.to(device_of(model))
        if is_empty:
            raise ValueError("data is empty. Pass at least one batch.")


def _quantizer_inputs(model: nn.Module, data: Batches, batches: int) -> Iterator[tuple[Tensor, None, Tensor | None]]:
    """Yield what reaches the quantizer."""
    quantizer = require_bottleneck(model).quantizer
    for call in islice(require_bottleneck(model).site.calls(model, data), max(batches, 100)):
        with quantizer.intercepting(stop_at_input):
            stopped = run_until_stopped(model, call)
        if stopped is not None:
            yield stopped.value[0], None, stopped.value[1]
