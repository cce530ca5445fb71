"""Trains an inserted bottleneck, or the whole model around it, while its budget holds."""

import contextlib
import copy
import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from ..layers.entropy_coded import EntropyCodedQuantizer
from ..layers.frequencies import resample
from ..layers.quantizer import Quantizer
from ..layers.vmivq import VMIVQ
from ..losses import BitBudget
from ..theory.checks import check_amount, check_choice, check_count
from .attachment import InsertedBottleneck, require_bottleneck
from .batches import Batches, Call, calls, repeatable
from .models import StopForward, copy_model, device_of, evaluating, run_until_stopped, unwrap
from .recording import record
from .tasks import Task, TaskSpec, resolve_task

_WARM_UP = 0.05


@torch.inference_mode(False)
def finetune(
    model: nn.Module,
    data: Batches,
    *,
    steps: int = 500,
    train: str = "bottleneck",
    targets: str = "outputs",
    task: TaskSpec | None = None,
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
        steps: Of Adam, with a short warm-up and a cosine decay.
        train: ``"bottleneck"`` alone, or the whole ``"model"`` except parameters that you have frozen.
        targets: The ``"outputs"`` of the original model, or the ``"labels"`` in ``data``.
        task: By default the one given to ``insert``; a callable must be given again.
        lr: For the bottleneck, relative to the size of each of its tensors.
        model_lr: For the model's own parameters.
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

    data, trained = repeatable(data), bottleneck if train == "bottleneck" else root
    teacher = None if targets == "labels" else root if train == "bottleneck" else copy_model(root).eval()
    groups = _parameter_groups(trained, bottleneck, lr, model_lr)
    if any(weight.dtype == torch.float16 for group in groups for weight in group["params"]):
        raise ValueError(
            "Adam's updates underflow in float16. Call model.float() first, or train the bottleneck alone."
        )
    before = copy.deepcopy(trained.state_dict())
    try:
        with evaluating(root), _only_training(root, groups), _without_peers(bottleneck.quantizer), torch.enable_grad():
            bottleneck.train()
            task_loss = _task_loss(root, teacher, resolve_task(task))
            history = _optimize(root, task_loss, groups, _cycle(data, device_of(root)), steps, progress)
            bottleneck.eval().quantizer.rebudget(_quantizer_inputs(root, data, steps), distributed=False)
    except BaseException:
        trained.load_state_dict(before)
        raise
    return history


def _parameter_groups(trained: nn.Module, bottleneck: nn.Module, lr: float, model_lr: float) -> list[dict[str, Any]]:
    ours = list(bottleneck.parameters())
    groups = [{"params": [weight], "lr": lr * float(weight.detach().abs().median())} for weight in ours]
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


def _optimize(
    model: nn.Module,
    task_loss: Callable[[Call], Tensor],
    groups: list[dict[str, Any]],
    stream: Iterator[Call],
    steps: int,
    progress: bool,
) -> list[float]:
    quantizer = require_bottleneck(model).quantizer
    budget = None
    if isinstance(quantizer, EntropyCodedQuantizer) and quantizer.active_features:
        budget = BitBudget(quantizer.bits, distributed=False).to(device_of(model))
    optimizer = torch.optim.Adam(groups)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min(1, (step + 1) / (_WARM_UP * steps)) * (1 + math.cos(math.pi * step / steps)) / 2
    )
    history: list[float] = []
    commitment = 0.0
    for call in tqdm(islice(stream, steps), "fine-tuning", steps, leave=False, disable=not progress, delay=1):
        with record(quantizer) as rec:
            loss = task_loss(call)
        history.append(float(loss.detach()))
        if not math.isfinite(history[-1]):
            raise ValueError(f"the loss is {history[-1]} at step {len(history)}. Check the data, or lower lr.")
        # Passed straight through a codebook, the task's gradient drives features away from their codes. The
        # commitment term pulls them back just as hard if both are taken relative to their start.
        commitment = commitment or _commitment_share(quantizer) * float(rec.loss.detach())
        loss = loss / (abs(history[0]) or 1.0)
        loss = loss if budget is None else budget(loss, rec.bits)
        optimizer.zero_grad()
        (loss + rec.loss / (commitment or 1.0)).backward()
        optimizer.step()
        schedule.step()
    return history


def _commitment_share(quantizer: Quantizer) -> float:
    return quantizer.commitment / (1 + quantizer.commitment) if isinstance(quantizer, VMIVQ) else 1.0


@contextlib.contextmanager
def _without_peers(quantizer: Quantizer) -> Iterator[None]:
    """A ``VMIVQ`` would wait for the other ranks of a process group to revive its codes."""
    with contextlib.ExitStack() as undo:
        if isinstance(quantizer, VMIVQ):
            undo.callback(setattr, quantizer, "distributed", quantizer.distributed)
            quantizer.distributed = False
        yield


def _cycle(data: Batches, device: torch.device) -> Iterator[Call]:
    while True:
        is_empty = True
        for call in calls(data):
            is_empty = False
            yield call.to(device)
        if is_empty:
            raise ValueError("data is empty. Pass at least one batch.")


def _quantizer_inputs(model: nn.Module, data: Batches, batches: int) -> Iterator[tuple[Tensor, None, Tensor | None]]:
    """What reaches the quantizer, with maps at the calibrated size, to which the budget refers."""
    bottleneck = require_bottleneck(model)

    def stop(layer: InsertedBottleneck, args: tuple[Tensor, Tensor | None]) -> None:
        h, mask = args
        if layer.grid:
            h = resample(h.movedim(layer.dim, 1).float(), layer.grid, layer.lead).movedim(1, layer.dim)
        raise StopForward(layer, layer._analyze(h, mask))

    for call in islice(calls(data), max(batches, 100)):
        with bottleneck.register_forward_pre_hook(stop):
            stopped = run_until_stopped(model, call)
        if stopped is not None:
            yield stopped.value[0], None, stopped.value[1]
