"""What fine-tuning needs to know of the thing that it trains."""

import copy
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_gibq.running.batches import Batches
from torch_gibq.running.call import Call
from torch_gibq.running.reaching import Inputs, packet_bits, quantizer_inputs
from torch_gibq.running.samples import Samples, as_samples
from torch_gibq.training.budgets import has_mean_budget, trim
from torch_gibq.training.recording import record


class Options(NamedTuple):
    """The arguments of ``finetune`` that say what to train, and on what."""

    train: str
    targets: str | None
    task: Any
    min_bytes: int | None
    lr: float
    model_lr: float


class Step(NamedTuple):
    """The terms of one training step."""

    loss: Tensor
    bits: Tensor
    own_loss: Tensor
    """The quantizer's term."""
    encoder_loss_share: float = 1.0
    """How much of that reaches the layers before it."""


class State(NamedTuple):
    """All that tuning changes."""

    weights: list[Tensor]
    quantizer: dict[str, Any]

    def towards(self, other: "State", share: float) -> "State":
        """Return the weights part of the way to another state's."""
        pairs = zip(self.weights, other.weights, strict=True)
        return self._replace(weights=[own.lerp(theirs, share) for own, theirs in pairs])


class Subject:
    """A model with one quantizer. A subclass says what its loss is.

    Args:
        quantizer: It may be ``None`` if the subclass has no budget to hold, and takes its own steps.
        rates: The parameters to train, with the learning rate of each.
        shares: The shares of a cap at which it should work.
    """

    batch_dim = 0

    def __init__(self, model: nn.Module, quantizer: Any, rates: dict[nn.Parameter, float], shares: list[float]) -> None:
        self.model = model
        self.quantizer = quantizer
        self.rates = rates
        self.shares = shares

    @property
    def budget(self) -> float | None:
        """The mean packet length to hold, unless the quantizer holds it by itself."""
        quantizer = self.quantizer
        return quantizer.bits if has_mean_budget(quantizer) and quantizer.active_features and quantizer.bits else None

    def samples(self, data: Batches) -> Samples:
        return as_samples(data, self.model, self.batch_dim)

    def parts(self, calls: Iterable[Call]) -> Iterable[Call]:
        """Return the calls that the model needs for some batches."""
        return calls

    def loss(self, call: Call, share: float) -> Tensor:
        """Return the task's loss on a batch, which may lie on any device."""
        raise NotImplementedError

    def step(self, call: Call, share: float) -> Step:
        """Run a batch for training."""
        self.quantizer.train()
        try:
            with record(self.quantizer) as rec:
                loss = self.loss(call, share)
        finally:
            self.quantizer.eval()
        return Step(loss, rec.bits, rec.loss, self.quantizer.encoder_loss_share)

    def packet_bits(self, samples: Samples) -> Tensor:
        """Return the length of each sample's real packet."""
        return self._lengths(list(self._quantizer_inputs(samples)))

    def header_bits(self, samples: Samples) -> float:
        """Return the mean length of what stands before the quantizer's part of a packet."""
        return 0.0

    def trim(self, samples: Samples, bits: float) -> float:
        """Bring the mean length of these samples' packets to ``bits`` by the steps alone, and return it."""
        inputs = list(self._quantizer_inputs(samples))
        return trim(self.quantizer, lambda: self._lengths(inputs), bits)

    def refit(self, samples: Samples) -> None:
        """Fit the quantizer's tables to what now reaches it."""
        self.quantizer.rebudget(self._quantizer_inputs(samples), keep_values=True)

    def state(self) -> State:
        quantizer = {} if self.quantizer is None else copy.deepcopy(self.quantizer.state_dict())
        return State([weight.detach().clone() for weight in self.rates], quantizer)

    @torch.no_grad()
    def restore(self, state: State) -> None:
        if state.quantizer:
            self.quantizer.load_state_dict(state.quantizer)
        for weight, saved in zip(self.rates, state.weights, strict=True):
            weight.copy_(saved)

    def _lengths(self, inputs: list[Inputs]) -> Tensor:
        return packet_bits(self.quantizer, inputs)

    def _quantizer_inputs(self, samples: Samples) -> Iterable[Inputs]:
        return quantizer_inputs(self.model, self.quantizer, self.parts(samples))


def relative_rates(weights: Iterable[nn.Parameter], lr: float) -> dict[nn.Parameter, float]:
    """Return learning rates in proportion to the median size in each parameter."""
    return {weight: lr * float(weight.detach().abs().median()) for weight in weights}
