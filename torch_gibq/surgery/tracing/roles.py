"""Decides what becomes of each of a model's inputs: it stays with the sender, travels, or is the receiver's own."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from torch_gibq.coding.call_header import Input
from torch_gibq.running.habits import positional_names

from .dataflow import Dataflow
from .language import MASK, POSITIONS, is_causal

_MOST_SIDE_VALUES = 16
_RECEIVERS_WORDS = ("decoder", "prompt", "tgt")


def first_roles(
    inputs: Sequence[Input], named: Mapping[str, Tensor], flow: Dataflow, taps: Collection[int]
) -> list[Input]:
    """Pick out the masks, positions and conditions, which travel as they are. What is made of them needs no tap."""
    encoded = flow.ancestors(taps)
    needed = flow.needed_after(max(taps) + 1, taps)

    def with_role(known: Input) -> Input:
        tensor = named[known.name]
        node = flow.inputs[known.name]
        size = math.prod(known.shape)
        is_mask = (tensor.dtype == torch.bool or "mask" in known.name.lower()) and bool(tensor.eq(tensor.bool()).all())
        if node not in encoded and known.shape and any(word in known.name for word in _RECEIVERS_WORDS):
            return replace(known, role="receiver", is_optional=size <= _MOST_SIDE_VALUES or is_mask)
        if is_mask:
            return replace(known, role="flags")
        if known.name == POSITIONS and len(known.shape) == 1:
            return replace(known, role="positions", is_optional=True)
        if node not in needed or (node in encoded and size > 1):
            return known
        if size > _MOST_SIDE_VALUES:
            return replace(known, role="receiver")
        return replace(known, role="values", is_optional=node not in encoded and bool(known.shape))

    return list(map(with_role, inputs)) if len(inputs) > 1 else list(inputs)


def settle_roles(inputs: Sequence[Input], flow: Dataflow, taps: Collection[int], model: nn.Module) -> list[Input]:
    """Given all taps, find the tokens that are still looked for after the cut, and the sizes that go together."""
    needed = flow.needed_after(max(taps) + 1, taps)
    settled: list[Input] = []
    for known in inputs:
        readers = [node for node in needed if flow.inputs[known.name] in flow.parents[node]]
        tokens = {flow.comparisons.get(node) for node in readers}
        token = tokens.pop() if len(tokens) == 1 else None
        if known.role == "data" and token is not None:
            known = replace(known, role="matches", token=token)
        twins = [each.name for each in settled if each.shape == known.shape and not _is_receivers(each)]
        is_twin = len(known.shape) == 1 and not _is_receivers(known)
        settled.append(replace(known, sized_like=twins[0]) if twins and is_twin else known)
    # Text generation passes these two, whether or not calibration did.
    for name, role in ((MASK, "flags"), (POSITIONS, "positions")) if is_causal(model) else ():
        if name in positional_names(model) and name not in flow.inputs and len(settled[0].shape) == 1:
            settled.append(Input(name, settled[0].shape, "int64", role, settled[0].name, is_optional=True))
    return settled


def choose_mask(
    inputs: Sequence[Input], named: Mapping[str, Tensor], sizes: Sequence[list[int]]
) -> tuple[Input | None, bool]:
    """Return the mask that fits the positions of a tap, and a first guess at its value where they are real."""
    masks = [known for known in inputs if known.role == "flags" and known.shape and known.shape in sizes]
    mask = next((known for known in masks if "attention" in known.name or "padding" in known.name), (*masks, None)[0])
    if mask is None or mask.name not in named:
        return mask, True
    # The longest sample of a batch has no padding.
    flags = named[mask.name].bool().flatten(1)
    all_set = int(flags.all(1).sum())
    all_clear = int((~flags).all(1).sum())
    return mask, "padding" not in mask.name if all_set == all_clear else all_set > all_clear


def _is_receivers(known: Input) -> bool:
    return known.role == "receiver" or (known.role == "values" and known.is_optional)
