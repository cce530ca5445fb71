"""Compares the halves with the model, to catch what a trace cannot see: a branch, or a number passed through Python.

The features cross as they are. A quantizer would turn a rounding error into a whole step, and refuse features that lie
far from its data. All passes run on copies, since some models remember what they have seen.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from torch import Tensor, nn

from torch_gibq.coding.layout import Positions
from torch_gibq.running.models import scratch_copy
from torch_gibq.running.outputs import are_close, tensors_within
from torch_gibq.surgery.inserting.attachment import InsertedBottleneck
from torch_gibq.surgery.tracing.language import MASK, cache_argument

from .half import Half
from .halves import Receiver, Sender
from .trials import PADDED_STREAM, STREAM, Padding, other_calls, trial_inputs

_STREAM_STEPS = (3, 2, 1)
_DIFFERENT = "the halves do not repeat the model's output"

HalfT = TypeVar("HalfT", bound=Half)


class _ModelRefusesError(Exception):
    """The model itself does not take the made-up input, which then shows nothing."""


def find_mismatches(model: nn.Module, sender: Sender, receiver: Receiver, samples: int) -> dict[str, str]:
    """Return the kinds of call on which the halves differ from ``model``, which has no bottleneck, and how.

    Raises:
        ValueError: If they differ even on inputs like the calibrated ones.
    """
    site = sender.site
    comparison = _Comparison(model, sender, receiver)
    fault = comparison.of_call(trial_inputs(model, site, samples), repeats=2)
    if fault == _DIFFERENT:
        fault += ". Something crosses the cut outside tensors (.item(), NumPy), or the model is random in eval mode"
    if fault:
        raise ValueError(f"cannot split after '{site.after}': {fault}.")

    trials: list[tuple[str, Callable[[], str | None]]] = []
    for kind, inputs in other_calls(model, site):
        trials.append((kind, functools.partial(comparison.of_call, inputs)))
    if site.is_causal:
        trials.append((STREAM, functools.partial(comparison.of_stream, samples, None)))
        trials.append((PADDED_STREAM, functools.partial(comparison.of_stream, samples, "start")))
    faults: dict[str, str | None] = {}
    for kind, trial in trials:
        if kind not in faults:
            try:
                faults[kind] = trial()
            except _ModelRefusesError:
                continue
    return {kind: fault for kind, fault in faults.items() if fault}


class _Comparison:
    """Each of its trials returns how the halves went wrong, or ``None``."""

    def __init__(self, model: nn.Module, sender: Sender, receiver: Receiver) -> None:
        wire = _Wire(sender.bottleneck)
        self.site = sender.site
        self.model = scratch_copy(model).eval()
        self.sender = _connected(sender, wire)
        self.receiver = _connected(receiver, wire)

    def of_call(self, inputs: Mapping[str, Tensor], repeats: int = 1) -> str | None:
        """From the second time on, the receiver skips the sender's layers."""
        signature = self.site.signature
        own = {known.name: inputs[known.name] for known in signature.inputs if known.role == "receiver"}
        sent = {name: tensor for name, tensor in inputs.items() if name not in own}
        expected = list(tensors_within(self._whole(inputs)))
        try:
            packets = signature.call(sent).copy().run(self.sender)
            outputs = [self.receiver(packets, **signature.in_own_forms(own)) for _ in range(repeats)]
        except Exception as error:  # The model's code may raise anything.
            return _failure(error)
        is_same = all(self._repeats(list(tensors_within(output)), expected, inputs) for output in outputs)
        return None if is_same else _DIFFERENT

    def of_stream(self, samples: int, padding: Padding) -> str | None:
        """The model takes the same steps with a cache of its own."""
        first, *others = self.site.signature.inputs
        if len(first.shape) != 1 or any(known.sized_like != first.name for known in others):
            return None
        try:
            up = self.sender.stream()
            down = self.receiver.stream()
        except ValueError:  # It will tell the user the same.
            return None
        shapes = {known.name: [sum(_STREAM_STEPS)] for known in (first, *others)}
        text = trial_inputs(self.model, self.site, samples, shapes, padding=padding)
        cache_name = str(cache_argument(self.model))
        cache = None
        for tokens in _STREAM_STEPS:
            start = up.length
            step = {name: batch[:, 0 if name == MASK else start : start + tokens] for name, batch in text.items()}
            expected = self._whole({**step, cache_name: cache, "use_cache": True})
            if not isinstance(expected, Mapping) or expected.get(cache_name) is None:
                raise _ModelRefusesError
            cache = expected[cache_name]
            try:
                actual = down(up(**step))
            except Exception as error:
                return _failure(error)
            if not are_close(next(tensors_within(actual)), next(tensors_within(expected))):
                return _DIFFERENT
        return None

    def _whole(self, inputs: Mapping[str, Any]) -> Any:
        try:
            return self.site.signature.call(inputs).copy().run(self.model)
        except Exception as error:
            raise _ModelRefusesError from error

    def _repeats(self, actual: Sequence[Tensor], expected: Sequence[Tensor], inputs: Mapping[str, Tensor]) -> bool:
        """Outputs after the first may differ if they are random, as a sample beside its mean is."""
        if len(actual) != len(expected):
            return False
        differing = [place for place in range(len(expected)) if not are_close(actual[place], expected[place])]
        if not differing:
            return True
        again = list(tensors_within(self._whole(inputs)))
        return 0 not in differing and not any(are_close(again[place], expected[place]) for place in differing)


class _Wire(nn.Module):
    """Takes the bottleneck's place in both halves, and hands the sender's tensors to the receiver."""

    def __init__(self, bottleneck: InsertedBottleneck) -> None:
        super().__init__()
        self.site = dataclasses.replace(bottleneck.site, cap=None)
        self.quantizer = bottleneck.quantizer
        self.header = bottleneck.header
        self.output_dtype = bottleneck.output_dtype
        self.positions = bottleneck.positions
        self.sent: list[Tensor] = []
        self.sizes: list[Sequence[int]] = []

    def compress(self, tensors: Sequence[Tensor], positions: Sequence[Positions], max_bytes: None) -> list[bytes]:
        self.sent = list(tensors)
        self.sizes = [each.size for each in positions]
        return [b"\1"] * len(tensors[0])

    def decompress(self, packets: Sequence[bytes | None], positions: Sequence[Positions]) -> list[Tensor]:
        sizes = [each.size for each in positions]
        if sizes != self.sizes:
            raise ValueError(f"the receiver expects features of the sizes {sizes}, but the sender's have {self.sizes}")
        return [tensor.clone() for tensor in self.sent]


def _connected(half: HalfT, wire: _Wire) -> HalfT:
    trial = scratch_copy(half, {id(half.bottleneck): wire})
    trial.max_growth = math.inf
    return trial


def _failure(error: BaseException) -> str:
    cause = error.__cause__ or error
    text = str(cause).strip().partition("\n")[0].rstrip(".")
    return f"the halves fail where the model does not ({type(cause).__name__}: {text[:300]})"
