"""What a downstream network asks of the sender: a step for each region, and a verdict on each decoded image."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import adaptive_avg_pool2d, avg_pool2d

from torch_gibq._checks import check_count
from torch_gibq.running.models import evaluating
from torch_gibq.running.tasks import Classification, CustomLoss, TaskSpec, resolve_task
from torch_gibq.running.tasks.base import Task, UnequalOutputsError, main_output

from .packet import REACH

_PROBES = 2
_SMOOTHING = 0.5


class Downstream:
    """A network that reads decoded images, and what counts in its output. It is no module, so it is never saved."""

    def __init__(self, network: Callable[[Tensor], Any], objective: TaskSpec | None, rounds: int) -> None:
        check_count("rounds", rounds, least=0)
        if not callable(network):
            raise ValueError(f"task must be a network that takes images, or 'mse', but is {network!r}.")
        self.network, self.rounds = network, rounds
        self.task = None if objective is None else resolve_task(objective)
        if isinstance(self.task, CustomLoss):
            raise ValueError("a sender has no labels, so objective cannot be a loss. Pass objective(output).")

    @torch.inference_mode(False)
    def levels(self, synthesis: nn.Module, y: Tensor, size: tuple[int, int], grid: tuple[int, int]) -> np.ndarray:
        """Return, in half octaves, how much coarser each region's step should be, given the image's latent."""
        random = torch.Generator().manual_seed(0)
        with self._differentiating():
            latent = y.clone().requires_grad_()
            output = self.network(synthesis(latent)[..., : size[0], : size[1]])
            task = self.task or _guessed_task(output)
            probes = [task.probe(output, None, None, random) for _ in range(_PROBES)]
            if not probes[0].requires_grad:
                raise ValueError("no gradient leads from the task's output back to the image. Is it under no_grad?")
            gradients = torch.cat([torch.autograd.grad(probe, latent, retain_graph=True)[0] for probe in probes])
        gradients = gradients.nan_to_num(0, 0, 0)
        gradients = gradients / gradients.abs().max().clamp(min=1e-37)
        energy = adaptive_avg_pool2d(gradients.float().square().sum((0, 1))[None], grid)
        energy = energy.lerp(avg_pool2d(energy, 3, 1, 1, count_include_pad=False), _SMOOTHING)[0]
        # The best step goes as energy ** -0.5, which in half octaves is minus its logarithm.
        octaves = (energy + 1e-3 * energy.mean() + 1e-30).log2()
        return (octaves.mean() - octaves).round().clamp(-REACH, REACH).long().numpy(force=True)

    @torch.inference_mode(False)
    def judge(self, synthesis: nn.Module, y: Tensor, image: Tensor) -> Callable[[Tensor], tuple[float, Tensor]]:
        """Return a function from a decoded image to its harm, and the harm's gradient with respect to the latent."""
        with self._differentiating():
            with torch.no_grad():
                original = self.network(image.clone())
            latent = y.clone().requires_grad_()
            # A decoded latent is near this one, so one pass through the synthesis serves all of them.
            unquantized = synthesis(latent)[..., : image.shape[2], : image.shape[3]]
        task = self.task or _guessed_task(original)

        @torch.inference_mode(False)
        def verdict(decoded: Tensor) -> tuple[float, Tensor]:
            with self._differentiating():
                output = self.network(decoded + (unquantized - unquantized.detach()))
                try:
                    harm = task.imitation_loss(output, original, None)
                except UnequalOutputsError:
                    harm = torch.tensor(torch.inf)
                if not harm.requires_grad:  # A detector may find nothing.
                    return float(harm), torch.zeros_like(latent)
                return harm.item(), torch.autograd.grad(harm, latent, retain_graph=True)[0]

        return verdict

    @contextlib.contextmanager
    def _differentiating(self) -> Iterator[None]:
        with torch.enable_grad(), evaluating(self.network if isinstance(self.network, nn.Module) else nn.Module()):
            yield


def _guessed_task(output: Any) -> Task:
    """One score for each class, or anything called logits, is a classification. All else counts by squared error."""
    return Classification() if main_output(output).dim() <= 2 or hasattr(output, "logits") else Task()
