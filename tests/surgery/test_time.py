"""Cuts whose positions are steps in time."""

import copy

import pytest
import torch
from support import markov, mean_bits, nmse
from torch import nn

import torch_gibq as gibq


class Tagger(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(50, 8)
        self.head = nn.Linear(8, 4)

    def forward(self, input_ids, attention_mask):
        return self.head(self.embedding(input_ids) * attention_mask[..., None])


def network():
    return nn.Sequential(nn.Linear(8, 12), nn.Linear(12, 4)).eval()


def inserted(model, data, **options):
    return gibq.insert(copy.deepcopy(model), "0", data, task="mse", progress=False, **options)


def sent(model, x, **options):
    sender, receiver = gibq.split(model)
    packets = sender(x, **options)
    return packets, receiver(packets)


@pytest.mark.slow
def test_an_ordered_axis_is_as_good_as_the_same_function_with_its_channels_first():
    model = network()
    convolutions = nn.Sequential(nn.Conv1d(8, 12, 1), nn.Conv1d(12, 4, 1)).eval()
    for convolution, linear in zip(convolutions, model, strict=True):
        convolution.load_state_dict({"weight": linear.weight[..., None], "bias": linear.bias})
    x, new = markov(600, 32).split(400)

    as_map = nmse(sent(inserted(convolutions, x.mT, bits=128), new.mT)[1].mT, model(new))
    ordered = nmse(sent(inserted(model, x, bits=128, ordered=True), new)[1], model(new))
    with pytest.warns(gibq.FitWarning, match="ordered=True"):
        as_tokens = nmse(sent(inserted(model, x, bits=128), new)[1], model(new))
    assert ordered < 1.05 * as_map
    assert ordered < 0.5 * as_tokens


@pytest.mark.filterwarnings("error::torch_gibq.FitWarning")
def test_tokens_get_no_warning_if_they_are_unlike_or_the_user_has_chosen():
    inserted(network(), torch.randn(200, 16, 8), bits=64)
    model = inserted(network(), markov(200, 16), bits=64, ordered=False)
    assert gibq.split(model)[0].bottleneck.parts == ["channels"]


@pytest.mark.slow
@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("cap", [False, True])
def test_a_budget_for_each_position_follows_the_length(ordered, cap, tmp_path):
    model = network()
    cut = inserted(model, markov(300, 32), bits_per_position=8, ordered=ordered, cap=cap, quantizer="trellis")
    gibq.save(cut, tmp_path / "model.safetensors")
    cut = gibq.load(network(), tmp_path / "model.safetensors")
    errors = []
    for length in (32, 128):
        x = markov(100, length, seed=1)
        packets, output = sent(cut, x)
        assert mean_bits(packets) == pytest.approx(8 * length, rel=0.12)
        assert not cap or max(map(len, packets)) <= length
        assert torch.allclose(output, cut(x), atol=1e-4)
        errors.append(nmse(output, model(x)))
    assert errors[1] < 1.25 * errors[0]


def test_max_bytes_lowers_a_cap_that_follows_the_length_and_never_raises_it():
    cut = inserted(network(), markov(300, 32), bits_per_position=8, ordered=True, cap=True)
    packets, _ = sent(cut, markov(2, 64, seed=1), max_bytes=[20, 500])
    assert list(map(len, packets)) == [20, 64]


def test_padding_gets_no_share_of_the_cap():
    mask = (torch.arange(20) < torch.randint(8, 21, (200, 1))).long()
    batch = {"input_ids": torch.randint(50, (200, 20)), "attention_mask": mask}
    model = gibq.insert(Tagger().eval(), "embedding", [batch], task="mse", bits_per_position=16, cap=True)
    assert list(map(len, gibq.split(model)[0](**batch))) == (2 * mask.sum(1)).tolist()
    with pytest.raises(ValueError, match="attention_mask"):
        gibq.insert(Tagger().eval(), "embedding", [batch], 200, "mse", ordered=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "one budget"), ({"bits": 8, "bits_per_position": 8}, "one budget"), ({"bits": 8, "ordered": True}, "none")],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        inserted(network(), torch.randn(100, 8), **options)
