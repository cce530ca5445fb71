"""Trains the head of a classifier, or all of it, and keeps the epoch that does best on held-out images."""

import copy
import math
from collections.abc import Callable

import torch
from torch import nn
from torch.utils.data import Subset
from tqdm.auto import tqdm

from torch_gibq.recipes.data.images.batches import ImageBatches
from torch_gibq.recipes.data.images.loading import Images
from torch_gibq.running.models import device_of, evaluating
from torch_gibq.running.tasks.base import main_output

from .classifier import Classifier

_LEARNING_RATES = {"head": 1e-2, "model": 1e-3}
_ENOUGH_STEPS = 200
_MOST_EPOCHS = 30
_PATIENCE = 4
_IMAGES_PER_HELD_OUT = 10
_HELD_OUT = (8, 500)
"""Fewer held-out images could not tell epochs apart, and more would only take time."""


def train_classifier(
    classifier: Classifier, images: Images, batches_of: Callable[[Images], ImageBatches], part: str, epochs: int | None
) -> None:
    """Train on ``images``, which are in random order. By default it takes as many ``epochs`` as give enough steps."""
    count = min(len(images) // _IMAGES_PER_HELD_OUT, _HELD_OUT[1])
    if count < _HELD_OUT[0] or epochs == 1:
        count = 0
    batches = batches_of(Subset(images, range(count, len(images))))
    epochs = epochs or min(math.ceil(_ENOUGH_STEPS / len(batches)), _MOST_EPOCHS)
    network = classifier.network.requires_grad_(False)
    trained = network if part == "model" else nn.ModuleList(classifier.heads.values())
    optimizer = torch.optim.AdamW(trained.requires_grad_().train().parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, _LEARNING_RATES[part], total_steps=epochs * len(batches))

    losses: list[float] = []
    best = None
    with tqdm(desc=f"training the {part}", total=epochs * len(batches), leave=False, delay=1) as bar:
        for _ in range(epochs):
            _train_epoch(network, batches, schedule, bar)
            if not count:
                continue
            losses.append(_mean_loss(network, batches_of(Subset(images, range(count)))))
            if losses[-1] == min(losses):
                best = copy.deepcopy(trained.state_dict())
            elif len(losses) - 1 - losses.index(min(losses)) >= max(_PATIENCE, epochs // 3):
                break
    if best is not None:
        trained.load_state_dict(best)
    network.requires_grad_().eval().zero_grad()


def _train_epoch(
    network: nn.Module, batches: ImageBatches, schedule: torch.optim.lr_scheduler.LRScheduler, bar: tqdm
) -> None:
    device = device_of(network)
    for x, y in batches:
        bar.update()
        if len(x) == 1:  # BatchNorm cannot train on one image.
            continue
        loss = nn.functional.cross_entropy(main_output(network(x.to(device))), y.to(device))
        if not loss.isfinite():
            raise ValueError(f"the training loss became {loss.item()}. Check --weights, --mean and --std.")
        schedule.optimizer.zero_grad()
        loss.backward()
        schedule.optimizer.step()
        schedule.step()
        bar.set_postfix(loss=f"{loss.item():.3f}", refresh=False)


@torch.no_grad()
def _mean_loss(network: nn.Module, batches: ImageBatches) -> float:
    device = device_of(network)
    with evaluating(network):
        pairs = ((main_output(network(x.to(device))), y.to(device)) for x, y in batches)
        return float(torch.cat([nn.functional.cross_entropy(*pair, reduction="none") for pair in pairs]).mean())
