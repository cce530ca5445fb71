"""Where the plain transform would fail: small samples, thresholds after the cut, and class tokens."""

import copy

import pytest
import torch
from networks import mean_bits
from torch import nn
from torch.nn.functional import mse_loss

import torch_gibq as gibq
from torch_gibq.surgery.inserting import amplification


class ExcessOverOne(nn.Module):
    def forward(self, x):
        return (x - 1).relu().mean(1, keepdim=True)


@pytest.mark.slow
@pytest.mark.parametrize(("head", "error_ratio"), [(ExcessOverOne(), (0, 0.85)), (nn.Identity(), (1, 1))])
def test_features_are_amplified_only_where_a_threshold_would_silence_them(head, error_ratio, monkeypatch):
    original, x, held_out = nn.Sequential(nn.Identity(), head), torch.randn(2000, 16), torch.randn(4000, 16)
    amplified = gibq.insert(copy.deepcopy(original), "0", x, 24, "mse")
    monkeypatch.setattr(amplification, "_FACTORS", (1.0,))
    plain = gibq.insert(copy.deepcopy(original), "0", x, 24, "mse")
    ratio = mse_loss(amplified(held_out), original(held_out)) / mse_loss(plain(held_out), original(held_out))
    assert error_ratio[0] <= ratio <= error_ratio[1]
    assert gibq.split(amplified)[0](held_out) == gibq.split(plain)[0](held_out)


def test_the_budget_holds_on_new_data_after_few_samples_to_a_channel():
    model = nn.Sequential(nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 128))
    sender, _ = gibq.split(gibq.insert(model, "1", torch.randn(300, 128), 320, "mse"))
    assert mean_bits(sender(torch.randn(1000, 128))) == pytest.approx(320, rel=0.05)
    assert model[1].gibq_bottleneck.quantizer.bits == 320


class PatchNet(nn.Module):
    """A class token, unlike the patches in mean and size, is all that the head reads."""

    def __init__(self):
        super().__init__()
        self.patches, self.cut, self.head = nn.Conv2d(3, 8, 4, 4), nn.LayerNorm(8), nn.Linear(8, 3)

    def forward(self, x):
        tokens = self.patches(x).flatten(2).mT
        return self.head(self.cut(torch.cat([tokens.mean(1, keepdim=True) + torch.arange(8), tokens], 1))[:, 0])


@pytest.mark.parametrize("size", [(16, 16), (24, 12)])
def test_a_class_token_gets_the_bits_that_it_needs(size):
    model, x = PatchNet(), torch.randn(300, 3, *size)
    expected = model(x)
    sender, receiver = gibq.split(gibq.insert(model, "cut", torch.randn(500, 3, 16, 16), 24, "mse"))
    assert (receiver(sender(x)) - expected).square().mean() < 0.01 * expected.var(0).mean()
