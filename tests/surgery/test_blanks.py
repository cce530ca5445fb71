"""A half runs the other side's layers on blank weights. That must change no result, or else be refused by name."""

import copy
import io
import random

import numpy as np
import pytest
import torch
from torch import nn

import torch_gibq as gibq

pytestmark = pytest.mark.filterwarnings("ignore::torch_gibq.FitWarning")


def sequences(samples, length=12):
    return torch.randn(samples, length, 4)


def inserted(model, after):
    return gibq.insert(model.eval(), after, sequences(64), 200, "mse", progress=False).requires_grad_(False)


def around(layer):
    return nn.Sequential(nn.Sequential(nn.Linear(4, 4), layer), nn.Linear(4, 4), nn.Linear(4, 2))


def assert_same(model, sender, receiver, lengths=(12, 12, 40, 7, 40, 12)):
    for length in lengths:
        x = sequences(3, length)
        torch.testing.assert_close(receiver(sender(x)), model(x))


class Shaped(nn.Module):
    def __init__(self, value, use, persistent):
        super().__init__()
        self.register_buffer("setting", value, persistent=persistent)
        self.use = use

    def forward(self, x):
        return self.use(x, self.setting)


SHAPING = {
    "a stride": (torch.tensor(2), lambda x, stride: x[:, :: int(stride)]),
    "a list": (torch.tensor([1.0, 2.0]), lambda x, pads: nn.functional.pad(x, (0, 0, *map(int, pads.tolist())))),
    "a selection": (torch.arange(64) % 3 > 0, lambda x, keep: x[:, keep[: x.shape[1]]]),
    "counts": (1 + torch.arange(64) % 2, lambda x, counts: x.repeat_interleave(counts[: x.shape[1]], 1)),
    "a switch": (torch.ones(100), lambda x, switch: x[:, 1:] if switch.all() else x),
}


@pytest.mark.slow
@pytest.mark.parametrize("persistent", [False, True])
@pytest.mark.parametrize("name", SHAPING)
def test_a_buffer_may_set_the_shape_at_the_cut(name, persistent, tmp_path):
    model = inserted(around(Shaped(*SHAPING[name], persistent)), "1")
    sender, receiver = gibq.split(model)
    assert_same(model, sender, receiver)
    assert "model.0.0.weight" not in receiver.state_dict()
    gibq.save(receiver, tmp_path / "receiver")
    assert_same(model, sender, gibq.load(around(Shaped(*SHAPING[name], persistent)), tmp_path / "receiver"))


class Trims(nn.Module):
    def forward(self, x, mask):
        return x[:, : mask.sum(1).max()]


class DropsItsPadding(nn.Module):
    def __init__(self):
        super().__init__()
        self.trim = Trims()
        self.cut = nn.Linear(4, 4)

    def forward(self, x, mask):
        return self.cut(self.trim(x, mask)).mean(1)


def test_a_mask_may_set_the_shape_at_the_cut():
    def batch(samples, real):
        return {"x": sequences(samples), "mask": (torch.arange(12) < real).expand(samples, -1)}

    model = gibq.insert(DropsItsPadding(), "cut", batch(64, 9), 200, "mse")
    sender, receiver = gibq.split(model)
    for call in (batch(2, 9), batch(2, 5), batch(2, 12)):
        torch.testing.assert_close(receiver(sender(**call)), model(**call))


class Waves(nn.Module):
    """As dynamic RoPE does, it rebuilds its frequencies for a long input and restores them for a short one."""

    def __init__(self, persistent=False):
        super().__init__()
        self.register_buffer("frequencies", torch.tensor([1.0, 0.5, 0.2, 0.1]), persistent=persistent)
        self.register_buffer("original", self.frequencies.clone(), persistent=persistent)
        self.persistent = persistent
        self.longest = 14

    def forward(self, length):
        if length > self.longest:
            self.register_buffer("frequencies", self.original * 14 / length, persistent=self.persistent)
            self.longest = length
        elif length <= 14 < self.longest:
            self.register_buffer("frequencies", self.original, persistent=self.persistent)
            self.longest = 14
        return (torch.arange(length)[:, None] * self.frequencies).sin()


class AddsWaves(nn.Module):
    def __init__(self, persistent):
        super().__init__()
        self.waves = Waves(persistent)
        self.senders_waves = Waves(persistent)
        self.cut = nn.Linear(4, 4)

    def forward(self, x):
        torch.rand(()), random.random(), np.random.rand()  # As the models that drop layers do, even in eval mode.
        waves = self.waves(x.shape[1])
        return self.cut(x + self.senders_waves(x.shape[1])) * waves


@pytest.mark.parametrize("persistent", [False, True])
def test_a_buffer_may_be_rebuilt_and_restored(persistent):
    model = inserted(AddsWaves(persistent), "cut")
    sender, receiver = gibq.split(model)
    torch.save(receiver.double().float(), file := io.BytesIO())
    assert_same(model, sender, receiver, (16, 40, 12, 16))
    assert_same(model, sender, torch.load(io.BytesIO(file.getvalue()), weights_only=False), (12, 40, 12))


def test_the_trials_leave_no_trace():
    model = inserted(AddsWaves(persistent=True), "cut")
    model(sequences(1, 15))
    state = copy.deepcopy(model.state_dict())
    generators = (torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[1:3])
    halves = gibq.split(model)
    np.testing.assert_equal((torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[1:3]), generators)
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)
    assert [each.waves.longest for each in (model, halves[0].model, halves[1].model)] == [15, 15, 15]


class Experts(nn.Module):
    """Only inputs far from those of a trial reach the second expert."""

    def __init__(self):
        super().__init__()
        self.experts = nn.ModuleList(nn.Linear(4, 4) for _ in range(2))

    def forward(self, x):
        is_rare = x[..., 0].abs() > 1.5
        result = self.experts[0](x)
        if is_rare.any():
            result[is_rare] = self.experts[1](x[is_rare])
        return result


class MadeBackwards(nn.Module):
    def __init__(self):
        super().__init__()
        self.last = Experts()
        self.cut = nn.Tanh()
        self.first = Experts()

    def forward(self, x):
        return self.last(2 * self.cut(self.first(x) * 0.5 + 0.1) - 0.2 * torch.ones_like(x))


def test_an_expert_that_did_not_run_stays_with_the_others():
    model = inserted(MadeBackwards(), "cut")
    sender, receiver = gibq.split(model)
    assert {"model.first.experts.1.weight"} == {key for key in sender.state_dict() if "experts.1.w" in key}
    assert {"model.last.experts.1.weight"} == {key for key in receiver.state_dict() if "experts.1.w" in key}
    assert_same(model, sender, receiver)


class Branches(nn.Module):
    def __init__(self, is_unusual, uses_skip):
        super().__init__()
        self.extra = nn.Linear(4, 4)
        self.first = nn.Linear(4, 4)
        self.cut = nn.Linear(4, 4)
        self.is_unusual = is_unusual
        self.uses_skip = uses_skip

    def forward(self, x):
        early = self.first(x)
        late = self.cut(early)
        if not self.is_unusual(x.shape[1]):
            return late
        return late + early if self.uses_skip else self.extra(late)


@pytest.mark.parametrize(
    ("is_unusual", "served", "refused", "kind"),
    [(lambda n: n > 15, (12, 5), 30, "larger"), (lambda n: n < 9, (12, 30), 5, "smaller")],
)
def test_a_size_at_which_more_crosses_the_cut_is_refused_and_the_others_work(
    is_unusual, served, refused, kind, tmp_path
):
    model = inserted(Branches(is_unusual, uses_skip=True), "cut")
    sender, receiver = gibq.split(model)
    gibq.save(sender, tmp_path / "sender")
    for each in (sender, gibq.load(Branches(is_unusual, uses_skip=True), tmp_path / "sender")):
        assert_same(model, each, receiver, served)
        with pytest.raises(ValueError, match=f"cannot serve inputs {kind} than the calibrated"):
            each(sequences(1, refused))


def test_a_layer_whose_weights_went_to_the_other_half_is_named():
    model = inserted(Branches(lambda length: length > 100, uses_skip=False), "cut")
    sender, receiver = gibq.split(model)
    assert_same(model, sender, receiver)
    with pytest.raises(ValueError, match="the model runs 'extra'"):
        receiver(sender(sequences(1, 101)))


class TwoOutputs(nn.Module):
    def __init__(self, second):
        super().__init__()
        self.cut = nn.Linear(4, 4)
        self.second = second

    def forward(self, x):
        second = self.second(x)
        features = self.cut(x)
        return features, features + second


def test_every_output_is_compared_unless_it_is_random():
    with pytest.raises(ValueError, match="outside tensors"):
        gibq.split(inserted(TwoOutputs(lambda x: x.max().item()), "cut"))
    model = inserted(TwoOutputs(torch.randn_like), "cut")
    sender, receiver = gibq.split(model)
    x = sequences(2)
    torch.testing.assert_close(receiver(sender(x))[0], model(x)[0])
