"""Fits the layers of a model as a start for training."""

from collections.abc import Iterable

from torch import Tensor, nn

from torch_gibq._ranks import from_all_ranks
from torch_gibq.layers.projection import GIBProjection
from torch_gibq.running.call import Call
from torch_gibq.running.models import evaluating, restored_on_failure

from .calibration import Source, fit_layers, fittable_layers, has_learned


def start_layers(model: nn.Module, data: Iterable[Call], *, force: bool, chooses_aims: bool, progress: bool) -> None:
    """Fit the layers that have not learned yet or, with ``force``, all.

    With ``chooses_aims``, those whose rule or objective was left at its default get the one that suits training.
    """
    layers = {layer: name for layer, name in fittable_layers(model, False).items() if force or not has_learned(layer)}
    open_to_choice = [layer for layer in layers if chooses_aims and getattr(layer, "has_default_aim", False)]
    projections = [layer for layer in open_to_choice if isinstance(layer, GIBProjection)]
    # What an untrained feature says of the target is no guide to the bits that it will need.
    quantizers = [layer for layer in open_to_choice if layer not in projections]
    with evaluating(model), restored_on_failure(*layers):
        if projections and any(from_all_ranks(lambda: _has_real_targets(data))):
            for projection in projections:
                projection.objective = "mse"
        fit_layers(model, layers, Source(data, model, progress), without_targets=quantizers)


def _has_real_targets(data: Iterable[Call]) -> bool:
    first = next(iter(data), None)
    return first is not None and isinstance(first.target, Tensor) and first.target.is_floating_point()
