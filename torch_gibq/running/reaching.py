"""Runs a model as far as one of its layers, and tells what reaches that layer."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_gibq.layers.quantizer import Quantizer

from .call import Call
from .models import StopForward, run_until_stopped

Inputs = tuple[Tensor, Any, Tensor | None]
"""A batch for a quantizer, a target that is not used, and its mask."""


def inputs_of(
    model: nn.Module, layers: Sequence[nn.Module], source: Iterable[Call]
) -> Iterator[tuple[nn.Module, tuple[Tensor, Any, Any]]]:
    """For each batch, the first of ``layers`` that it reaches, with the ``(x, y, context)`` to fit it on."""
    for call in source:
        with contextlib.ExitStack() as hooks:
            for layer in layers:
                if isinstance(layer, Quantizer):
                    hooks.enter_context(layer.intercepting(_stop_at_input))
                else:
                    hooks.enter_context(layer.register_forward_pre_hook(_stop_before, with_kwargs=True))
            stop = run_until_stopped(model, call)
        if stop is not None:
            yield stop.module, (stop.value[0], call.target, stop.value[1])


def quantizer_inputs(model: nn.Module, quantizer: Quantizer, source: Iterable[Call]) -> Iterator[Inputs]:
    return ((z, None, mask) for _, (z, _, mask) in inputs_of(model, [quantizer], source))


def packet_bits(quantizer: Quantizer, inputs: Iterable[Inputs]) -> Tensor:
    """Return the length of each sample's real packet."""
    lengths = [8.0 * len(packet) for z, _, mask in inputs for packet in quantizer.compress(z, mask)]
    return torch.tensor(lengths, dtype=torch.float64, device="cpu")


def _stop_at_input(layer: nn.Module, x: Tensor, context: Any) -> None:
    raise StopForward(layer, (x, context))


def _stop_before(layer: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    _stop_at_input(layer, (*args, *kwargs.values())[0], None)
