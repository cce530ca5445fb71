"""The training steps of fine-tuning."""

import contextlib
import math
from collections.abc import Iterator
from itertools import count

import numpy as np
import torch
from torch import nn

from torch_gibq.losses import BitBudget
from torch_gibq.running.models import device_of
from torch_gibq.running.samples import Samples
from torch_gibq.training.schedule import warm_cosine

from .subject import Subject


def descend(subject: Subject, samples: Samples, steps: int) -> Iterator[float]:
    """Take Adam steps on shuffled batches, and yield the task's loss after each. A price on bits holds the budget."""
    budget = None
    if subject.budget is not None:
        with device_of(subject.model):
            budget = BitBudget(subject.budget, distributed=False)
    groups: dict[float, list[nn.Parameter]] = {}
    for weight, rate in subject.rates.items():
        groups.setdefault(rate, []).append(weight)
    optimizer = torch.optim.Adam([{"params": weights, "lr": rate} for rate, weights in groups.items()])
    schedule = warm_cosine(optimizer, steps)
    random = np.random.default_rng(int(torch.randint(1 << 62, (), device="cpu")))
    calls = (call for _ in count() for call in subject.parts(samples.shuffled(random)))
    first_losses: dict[float, float] = {}
    commitment = 0.0
    for index, call in zip(range(steps), calls, strict=False):
        share = subject.shares[index % len(subject.shares)]
        with torch.enable_grad():
            step = subject.step(call, share)
            value = float(step.loss.detach())
            if not math.isfinite(value):
                raise ValueError(f"the loss is {value} at step {index + 1}. Check the data, or lower lr.")
            # Passed straight through a codebook, the task's gradient drives features away from their codes. The
            # commitment term pulls them back just as hard if both are taken relative to their start.
            commitment = commitment or step.encoder_loss_share * float(step.own_loss.detach())
            # Each length counts relative to its own start, or the shortest would drown the rest.
            loss = step.loss / first_losses.setdefault(share, abs(value) or 1.0)
            loss = loss if budget is None else budget(loss, step.bits)
            optimizer.zero_grad()
            (loss + step.own_loss / (commitment or 1.0)).backward()
        optimizer.step()
        schedule.step()
        yield value


@contextlib.contextmanager
def only_training(subject: Subject) -> Iterator[None]:
    """Spare the gradients of all other parameters, and give each its flag and gradient back."""
    saved = [(weight, weight.requires_grad, weight.grad) for weight in subject.model.parameters()]
    try:
        for weight, _, _ in saved:
            weight.requires_grad_(weight in subject.rates).grad = None
        yield
    finally:
        for weight, required, gradient in saved:
            weight.requires_grad_(required).grad = gradient
