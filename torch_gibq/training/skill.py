"""Tells how well a model predicts its targets, so that a fit does not silently undo its training."""

import contextlib
import copy
import math
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torch_gibq.errors import warn
from torch_gibq.layers.quantizer import Quantized, Quantizer
from torch_gibq.running.call import Call
from torch_gibq.running.models import device_of, evaluating, keeping_random_state
from torch_gibq.running.samples import Pool, Samples
from torch_gibq.running.tasks import Classification
from torch_gibq.running.tasks.base import main_output

_TRAINED = 0.7
"""A model whose error is below this share of a guess's has learned something."""
_SAMPLES = 512
_ELEMENTS = 1 << 24
_NOTABLE_RISE = 1.15
_CHANCE_MISTAKES = 3


def relative_error(model: nn.Module, calls: Iterable[Call]) -> float:
    """Return the squared error, or the error rate, over that of a guess. Quantizers that have not learned are skipped.

    It is NaN if the model's output cannot be compared with the targets.
    """
    try:
        with torch.no_grad(), evaluating(model), keeping_random_state(model), _skipping_new_quantizers(model):
            pairs = [_compared(call.to(device_of(model)).copy().run(model), call.target) for call in calls]
        estimates, targets = (torch.cat(parts) for parts in zip(*pairs, strict=True))
    except Exception:  # The layers after ours may need anything, and this is only a precaution.
        return math.nan
    if targets.is_floating_point():
        return float((estimates - targets).square().sum() / (targets - targets.mean(0)).square().sum())
    mistakes_of_guess = len(targets) - targets.unique(return_counts=True)[1].max()
    return float(((estimates != targets).sum() + _CHANCE_MISTAKES) / (mistakes_of_guess + _CHANCE_MISTAKES))


def is_trained(model: nn.Module, calls: Iterable[Call]) -> bool:
    """Whether a quantizer of the model has learned something, or the model predicts its targets."""
    if any(isinstance(module, Quantizer) and module.has_learned for module in model.modules()):
        return True
    watch = Watch(model, [])
    deque(watch.passing(calls), maxlen=0)
    return relative_error(model, watch.samples()) < _TRAINED


class Watch:
    """Keeps some of the samples that a fit reads, and compares the model on them before and after.

    Args:
        layers: Those that the fit will change.
    """

    def __init__(self, model: nn.Module, layers: Iterable[nn.Module]) -> None:
        self._model = model
        self._layers = nn.ModuleList(layers)
        self._before = copy.deepcopy(self._layers.state_dict())
        self._pool = Pool(most_samples=_SAMPLES)
        self._is_full = False

    def passing(self, calls: Iterable[Call]) -> Iterator[Call]:
        """Yield the calls. Only the first pass over the data is sampled."""
        for call in calls:
            if not self._is_full and isinstance(call.target, Tensor):
                self._pool.offer(call, sum(map(Tensor.numel, call.tensors())) / _ELEMENTS)
            yield call
        self._is_full = True

    def samples(self) -> Samples:
        return self._pool.samples()

    def warn_of_harm(self, name: str, advice: str) -> None:
        samples = self.samples()
        if not samples.count:
            return
        after = copy.deepcopy(self._layers.state_dict())
        try:
            self._layers.load_state_dict(self._before)
            old = relative_error(self._model, samples)
        finally:
            self._layers.load_state_dict(after)
        if old < _TRAINED and (new := relative_error(self._model, samples)) > _NOTABLE_RISE * old:
            warn(f"{name} raised the model's error from {old:.3g} to {new:.3g} times that of a guess. {advice}")


def _compared(output: Any, target: Tensor) -> tuple[Tensor, Tensor]:
    """Return estimates and targets of one shape: float rows, or class labels."""
    values = main_output(output).cpu()
    target = target.cpu()
    is_binary = target.numel() == values.numel() == len(values) and bool(((target == 0) | (target == 1)).all())
    if target.numel() == values.numel() and not is_binary:
        width = values.shape[-1] if values.dim() in (2, 3) else 1
        return values.double().reshape(-1, width), target.double().reshape(-1, width)
    return Classification().as_target(values).reshape(target.numel()), target.long().flatten()


@contextlib.contextmanager
def _skipping_new_quantizers(model: nn.Module) -> Iterator[None]:
    def forward(z: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return z

    def quantize(z: Tensor, *args: Any, **kwargs: Any) -> Quantized:
        return Quantized(z, z.long(), z.new_zeros(len(z)), z.new_zeros(()))

    with contextlib.ExitStack() as undo:
        for module in model.modules():
            if isinstance(module, Quantizer) and not module.has_learned:
                for method in (forward, quantize):
                    setattr(module, method.__name__, method)
                    undo.callback(delattr, module, method.__name__)
        yield
