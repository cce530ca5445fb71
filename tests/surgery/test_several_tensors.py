import copy
import io

import pytest
import torch
from networks import UNet, assert_halves_agree, images, mean_bits
from torch import nn
from torch.nn.functional import mse_loss

import torch_gibq as gibq


def taps_of(model):
    return [(tap.layer, tap.leaf) for tap in gibq.split(model)[0].site.taps]


@pytest.mark.slow
@pytest.mark.parametrize("quantizer", ["ecdq", "d4", "trellis", "block_vq", "vmivq"])
def test_skips_share_one_budget_and_one_packet(quantizer, tmp_path):
    model = gibq.insert(UNet().eval(), "mid", images(300), 800, "mse", skips=True, quantizer=quantizer)
    assert taps_of(model) == [("e1", 0), ("e2", 0), ("mid", 0)]
    packets = assert_halves_agree(model, images(100), fresh=UNet(), folder=tmp_path)
    assert mean_bits(packets) == pytest.approx(800, rel=0.05)
    assert_halves_agree(model, images(2, 24, 12))


@pytest.mark.slow
def test_a_list_of_layers_is_the_same_cut_and_each_half_keeps_its_side():
    original, x = UNet().eval(), images(64)
    listed = gibq.split(gibq.insert(copy.deepcopy(original), ["mid", "e1", "e2"], x, 400, "mse"))
    found = gibq.split(gibq.insert(copy.deepcopy(original), "mid", x, 400, "mse", skips=True))
    assert listed[0](x) == found[0](x)
    sides = [{name.partition(".")[0] for name, _ in half.model.named_parameters()} for half in listed]
    assert sides == [{"e1", "e2", "mid"}, {"d2", "d1", "out"}]
    with pytest.raises(ValueError, match=r"a tensor made after 'e2'.*skips=True|output of 'e1'.*skips=True"):
        gibq.split(gibq.insert(original, "mid", x, 400, "mse"))


@pytest.mark.slow
@pytest.mark.parametrize("adds_input", [False, True])
def test_at_a_high_rate_the_output_is_the_originals(adds_input):
    original, x = UNet(adds_input=adds_input).eval(), images(4)
    model = gibq.insert(copy.deepcopy(original), "mid", images(200), 40_000, "mse", skips=True)
    assert (taps_of(model)[0] == ("x", 0)) == adds_input
    assert_halves_agree(model, x)
    assert mse_loss(model(x), original(x)) < 2e-3 * original(x).var(0).mean()


class TwoPaths(nn.Module):
    def __init__(self, weight):
        super().__init__()
        self.left, self.right, self.weight = nn.Identity(), nn.Identity(), weight

    def forward(self, x):
        return torch.cat([self.left(x[:, :16]), self.weight * self.right(x[:, 16:])], 1)


@pytest.mark.slow
@pytest.mark.parametrize("weight", [0.25, 0.0])
def test_bits_go_to_the_tensors_as_reverse_water_filling_says(weight):
    x, model = torch.randn(6000, 32), TwoPaths(weight)
    expected = model(x)
    gibq.insert(model, ["left", "right"], x, 128, "mse", quantizer="trellis")
    left, right = (part.square().mean().item() for part in (model(x) - expected).chunk(2, 1))
    level = 4.0 ** -(5 if weight else 8)  # With 128 bits, the left side gets 5 or all 8 bits a value.
    assert level < left < 1.7 * level and right == pytest.approx(left if weight else 0, rel=0.5)


class Pyramid(nn.Module):
    def __init__(self, pack):
        super().__init__()
        self.fine, self.coarse, self.pack = nn.Conv2d(3, 4, 3), nn.Conv2d(4, 6, 3, 2), pack

    def forward(self, x):
        return self.pack(fine := self.fine(x), self.coarse(fine))


class Head(nn.Module):
    def forward(self, maps):
        return torch.cat([each.mean((2, 3)) for each in (maps.values() if isinstance(maps, dict) else maps)], 1)


@pytest.mark.slow
@pytest.mark.parametrize("pack", [lambda a, b: (a, b), lambda a, b: {"low": a, "high": b}])
def test_skips_come_from_tuples_and_dicts(pack):
    model = gibq.insert(nn.Sequential(Pyramid(pack), Head()), "0", images(100), 64, "mse", skips=True)
    assert taps_of(model) == [("0", 0), ("0", 1)]
    assert_halves_agree(model, images(3, 20, 12))


@pytest.mark.slow
def test_training_updates_statistics_once_and_reaches_every_layer():
    original, x = UNet(), images(32)
    model = gibq.insert(copy.deepcopy(original), "mid", x, 40_000, "mse", skips=True)
    original(x), model(x).square().mean().backward()
    for name in ("e1", "e2", "mid"):
        torch.testing.assert_close(
            model.get_submodule(name)[1].state_dict(), original.get_submodule(name)[1].state_dict()
        )
        assert model.get_submodule(name)[0].weight.grad.any()


@pytest.mark.slow
def test_it_is_tuned_swept_pickled_and_removed():
    original, x, held_out = UNet().eval(), images(256), images(64)
    [point] = gibq.sweep(original, [["e1", "e2", "mid"]], 300, x, held_out, task="mse").points
    model = gibq.insert(copy.deepcopy(original), "mid", x, 300, "mse", skips=True)
    assert point.quality == pytest.approx(mse_loss(model(held_out), original(held_out)).item(), rel=1e-3)
    gibq.finetune(model, x.split(32), steps=60)
    assert mse_loss(model(held_out), original(held_out)) < point.quality
    torch.save(model, file := io.BytesIO())
    assert torch.equal(torch.load(io.BytesIO(file.getvalue()), weights_only=False)(x), model(x))
    with pytest.raises(ValueError, match="call the whole model"):
        model.e1(x)
    assert torch.equal(gibq.remove(model)(x), original(x))
    assert not any(module._forward_hooks or module._forward_pre_hooks for module in model.modules())
