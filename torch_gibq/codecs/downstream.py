"""The distortion of a downstream network's output, with a step for each region by how much the network reacts to it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import adaptive_avg_pool2d, avg_pool2d

from torch_gibq._plain_checks import check_count
from torch_gibq.coding.context.order import as_map
from torch_gibq.coding.files.geometry import cropped
from torch_gibq.coding.files.model import Transform
from torch_gibq.coding.files.regions import REACH
from torch_gibq.running.tasks import CustomLoss, TaskSpec, resolve_task
from torch_gibq.running.tasks.base import Task, UnequalOutputsError
from torch_gibq.running.tasks.inference import UNDECIDED, task_of_output

from .distortions import Distortion, Measure, running, with_gradients

_PROBES = 2
_SMOOTHING = 0.5


class Downstream(Distortion):
    """A network that reads decoded inputs, and what counts in its output.

    A loss that needs a target gets the network's output for the original.
    """

    needs_gradient = False
    """A detector may find nothing in one image. :meth:`regions` refuses a network that never has a gradient."""

    def __init__(self, network: Callable[[Tensor], Any], objective: TaskSpec | None, rounds: int) -> None:
        check_count("rounds", rounds, least=0)
        if not callable(network):
            raise ValueError(f"task must be a network that takes images, or 'mse', but is {network!r}.")
        self.network = network
        self.rounds = rounds
        self.task = None if objective in (None, UNDECIDED) else resolve_task(objective)

    def against(self, original: Tensor) -> Measure:
        with running(self.network), torch.inference_mode(False), torch.no_grad():
            wanted = self.network(original.clone())
        task = self._task_for(wanted)

        def measure(decoded: Tensor) -> Tensor:
            with running(self.network):
                output = self.network(decoded.clone())
            if isinstance(task, CustomLoss):
                return task.loss(output, wanted)
            try:
                return task.imitation_loss(output, wanted, None)
            except UnequalOutputsError:
                return torch.tensor(math.inf)

        return measure

    def regions(self, decoder: Transform, y: Tensor, size: tuple[int, ...], grid: tuple[int, ...]) -> np.ndarray:
        gradients = self._probe(decoder, y, size).nan_to_num(0, 0, 0)
        gradients = gradients / gradients.abs().max().clamp(min=1e-37)
        energy = gradients.float().square().sum((0, 1))
        energy = adaptive_avg_pool2d(energy.view(1, -1, energy.shape[-1]), as_map(grid))
        blurred = avg_pool2d(energy, 3, 1, 1, count_include_pad=False)
        energy = energy.lerp(blurred, _SMOOTHING).view(grid)
        # The best step goes as energy ** -0.5, which in half octaves is minus its logarithm.
        octaves = (energy + 1e-3 * energy.mean() + 1e-30).log2()
        return (octaves.mean() - octaves).round().clamp(-REACH, REACH).long().numpy(force=True)

    def _probe(self, decoder: Transform, y: Tensor, size: tuple[int, ...]) -> Tensor:
        """Return a batch of random gradients, whose squares say how much the task reacts to each value of ``y``."""
        random = torch.Generator().manual_seed(0)
        with with_gradients(), running(self.network):
            latent = y.clone().requires_grad_()
            output = self.network(cropped(decoder(latent.clone()), size))
            task = self._task_for(output)
            task = Task() if isinstance(task, CustomLoss) else task  # A loss has no slope at its own target.
            probes = [task.probe(output, None, None, random) for _ in range(_PROBES)]
            if not probes[0].requires_grad:
                raise ValueError("no gradient leads from the task's output back to the image. Is it under no_grad?")
            return torch.cat([torch.autograd.grad(probe, latent, retain_graph=True)[0] for probe in probes])

    def _task_for(self, output: Any) -> Task:
        if self.task is not None:
            return self.task
        network = self.network if isinstance(self.network, nn.Module) else nn.Identity()
        return resolve_task(task_of_output(network, output, None, "objective"))
