"""What a downstream network asks of the sender: a step for each region, and a verdict on each decoded image."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import adaptive_avg_pool2d, avg_pool2d

from torch_gibq._checks import check_count
from torch_gibq.fitting.warnings import warn
from torch_gibq.running.models import evaluating
from torch_gibq.running.tasks import Classification, CustomLoss, TaskSpec, resolve_task
from torch_gibq.running.tasks.base import Task, UnequalOutputsError, main_output

from .model import Transform
from .packet import REACH

_PROBES = 2
_SMOOTHING = 0.5


class DecoderTap:
    """Takes the place of a decoder for one image, and keeps the graph of its run, which the model would not."""

    def __init__(self, decoder: Any) -> None:
        self._decoder = decoder
        self.latent: Tensor | None = None
        self.image: Tensor | None = None

    def __call__(self, latent: Tensor) -> Tensor:
        with _with_gradients():
            self.latent = latent.detach().clone().requires_grad_()
            image = self._decoder(self.latent.clone())  # A decoder may work in place.
        self.image = image
        return image.detach().clone()


class Verdict:
    """The harm that a decoded image does to the task."""

    def __init__(self, loss: Tensor, latent: Tensor | None) -> None:
        self.harm = loss.item()
        self._loss = loss
        self._latent = latent

    @functools.cached_property
    def slope(self) -> Tensor:
        """The harm's gradient with respect to the latent. It costs a backward pass, so it waits to be asked for."""
        if self._latent is None or not self._loss.requires_grad:  # A detector may find nothing.
            return torch.zeros(())
        with _with_gradients():
            return torch.autograd.grad(self._loss, self._latent)[0]


class Downstream:
    """A network that reads decoded images, and what counts in its output. It is no module, so it is never saved."""

    def __init__(self, network: Callable[[Tensor], Any], objective: TaskSpec | None, rounds: int) -> None:
        check_count("rounds", rounds, least=0)
        if not callable(network):
            raise ValueError(f"task must be a network that takes images, or 'mse', but is {network!r}.")
        self.network = network
        self.rounds = rounds
        self.task = None if objective is None else resolve_task(objective)
        if isinstance(self.task, CustomLoss):
            raise ValueError("a sender has no labels, so objective cannot be a loss. Pass objective(output).")

    def regions(self, decoder: Transform, y: Tensor, size: tuple[int, int], grid: tuple[int, int]) -> np.ndarray:
        """Return, in half octaves, how much coarser each region's step should be, given the image's latent."""
        gradients = self._probe(decoder, y, size).nan_to_num(0, 0, 0)
        gradients = gradients / gradients.abs().max().clamp(min=1e-37)
        energy = adaptive_avg_pool2d(gradients.float().square().sum((0, 1))[None], grid)
        blurred = avg_pool2d(energy, 3, 1, 1, count_include_pad=False)
        energy = energy.lerp(blurred, _SMOOTHING)[0]
        # The best step goes as energy ** -0.5, which in half octaves is minus its logarithm.
        octaves = (energy + 1e-3 * energy.mean() + 1e-30).log2()
        return (octaves.mean() - octaves).round().clamp(-REACH, REACH).long().numpy(force=True)

    def output_for(self, image: Tensor) -> Any:
        """Return the network's output, as one to compare others with."""
        with self._running(), torch.no_grad():
            return self.network(image.clone())

    def judge(self, decoded: Tensor, original: Any, tap: DecoderTap) -> Verdict:
        """Compare the network's output for an image that was decoded through ``tap`` with the ``original`` output."""
        with self._running():
            decoded = decoded.clone()
            if tap.image is None:
                warn("The model decodes without calling its decoder, so its files cannot be steered. Pass rounds=0.")
            else:
                # The values are the receiver's. The gradient is the decoder's, as if nothing had been clamped.
                unclamped = tap.image[..., : decoded.shape[2], : decoded.shape[3]]
                decoded = decoded + (unclamped - unclamped.detach())
            try:
                loss = self._task_for(original).imitation_loss(self.network(decoded), original, None)
            except UnequalOutputsError:
                loss = torch.tensor(math.inf)
        return Verdict(loss, tap.latent)

    def _probe(self, decoder: Transform, y: Tensor, size: tuple[int, int]) -> Tensor:
        """Return a batch of random gradients, whose squares say how much the task reacts to each value of ``y``."""
        random = torch.Generator().manual_seed(0)
        height, width = size
        with self._running():
            latent = y.clone().requires_grad_()
            output = self.network(decoder(latent.clone())[..., :height, :width])
            task = self._task_for(output)
            probes = [task.probe(output, None, None, random) for _ in range(_PROBES)]
            if not probes[0].requires_grad:
                raise ValueError("no gradient leads from the task's output back to the image. Is it under no_grad?")
            return torch.cat([torch.autograd.grad(probe, latent, retain_graph=True)[0] for probe in probes])

    def _task_for(self, output: Any) -> Task:
        """By default, one score for each class or anything called logits is a classification."""
        if self.task is not None:
            return self.task
        if main_output(output).dim() <= 2 or hasattr(output, "logits"):
            return Classification()
        return Task()

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        network = self.network if isinstance(self.network, nn.Module) else nn.Module()
        with _with_gradients(), evaluating(network):
            yield


@contextlib.contextmanager
def _with_gradients() -> Iterator[None]:
    """Callers may well compress under ``no_grad`` or ``inference_mode``."""
    with torch.inference_mode(False), torch.enable_grad():
        yield
