import copy

import pytest
import torch
from networks import CASES, ConvNet, images, mean_bits, mlp, same_state, texts
from torch import nn

import torch_gibq as gibq


def error(model, original, *args, **kwargs):
    with torch.no_grad():
        expected = original(*args, **kwargs)
        return float((model(*args, **kwargs) - expected).square().mean() / expected.var(0).mean())


@pytest.mark.slow
@pytest.mark.parametrize("quantizer", ["ecdq", "d4", "trellis", "block_vq", "vmivq"])
@pytest.mark.parametrize("case", CASES)
def test_every_quantizer_keeps_its_budget_and_the_output(case, quantizer):
    build, after, make = CASES[case]
    original = build().eval()
    bits = {"vectors": 48, "maps": 256, "tokens": 256}[case]
    model = gibq.insert(copy.deepcopy(original), after, make(1500), bits, "mse", quantizer=quantizer)
    sender, receiver = gibq.split(model)
    held_out = make(1500)
    packets = sender(**held_out)
    least = 0.85 if "vq" in quantizer else 0.96
    assert least * bits <= mean_bits(packets) <= 1.04 * bits
    with torch.no_grad():
        torch.testing.assert_close(receiver(packets), model(**held_out))
    assert error(model, original, **held_out) < 0.25


def test_bits_go_to_what_the_output_needs_and_not_to_the_largest_features():
    model = nn.Sequential(nn.Identity(), nn.Linear(8, 1, bias=False))
    model[1].weight.data = torch.eye(8)[-1:]
    x = torch.randn(4000, 8) * torch.tensor([100.0] * 7 + [1.0])
    original = copy.deepcopy(model)
    gibq.insert(model, "0", x, bits=8, task="mse")
    assert error(model, original, x) < 4.0**-4


def test_classification_probes_have_the_fisher_matrix():
    from torch_gibq.running.tasks import Classification

    logits = torch.tensor([2.0, 0.5, -1.0]).repeat(40_000, 1).requires_grad_()
    Classification().probe(logits, None, None, torch.Generator().manual_seed(0)).backward()
    p = logits[0].detach().softmax(0)
    torch.testing.assert_close(logits.grad.T @ logits.grad / len(logits), p.diag() - p.outer(p), atol=3e-3, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("task", [lambda out: out[:, :1], lambda out, y: (out[:, 0] - y).square().mean()])
def test_a_callable_chooses_what_matters(task):
    original, x = mlp(), torch.randn(3000, 12)
    model = gibq.insert(copy.deepcopy(original), "3", (x, torch.randn(3000)), 8, task)
    with torch.no_grad():
        relative = (model(x) - original(x)).square().mean(0) / original(x).var(0)
    assert relative[0] < 0.01 < 0.2 < relative[1:].min()


def test_the_model_is_left_alone_and_removal_restores_it():
    model, x = ConvNet().train(), images(64)
    model.second.eval()
    model.head.bias.requires_grad_(False)
    before, modes = copy.deepcopy(model), {name: module.training for name, module in model.named_modules()}
    gibq.insert(model, "stem", (batch for batch in x.split(16)), 64)

    state = model.state_dict()
    assert same_state({key: state[key] for key in before.state_dict()}, before.state_dict())
    assert all(model.get_submodule(name).training == mode for name, mode in modes.items())
    assert all(weight.grad is None for weight in model.parameters())
    assert len(model.stem) == 3
    model.load_state_dict(before.state_dict())
    assert not torch.equal(model.eval()(x), before.eval()(x))

    gibq.remove(model)
    assert same_state(model.state_dict(), before.state_dict())
    assert torch.equal(model(x), before(x))
    assert not any(m._forward_hooks or m._forward_pre_hooks or m._load_state_dict_post_hooks for m in model.modules())


@pytest.mark.slow
@pytest.mark.parametrize("size", [(16, 16), (8, 8), (18, 18), (40, 24), (2, 34)])
@pytest.mark.parametrize("quantizer", ["ecdq", "d4", "trellis"])
def test_other_resolutions_lose_nothing_but_the_quantization_error(size, quantizer):
    original = nn.Sequential(nn.Conv2d(3, 3, 2, 2), nn.Conv2d(3, 3, 1))
    model = gibq.insert(copy.deepcopy(original), "0", torch.randn(200, 3, 16, 16), 1200, "mse", quantizer=quantizer)
    x = torch.randn(8, 3, *size)
    sender, receiver = gibq.split(model)
    packets = sender(x)
    torch.testing.assert_close(receiver(packets), model.eval()(x))
    assert error(model, original, x) < 0.01
    if quantizer != "d4":  # Which sends whole blocks, even where this size needs only a part of one.
        assert mean_bits(packets) == pytest.approx(1200 * size[0] * size[1] / 256, rel=0.1, abs=60)


def test_calibration_takes_batches_of_mixed_sizes():
    original = ConvNet().eval()
    model = gibq.insert(
        copy.deepcopy(original), "first", [images(100), images(100, 24, 20), images(100, 12, 12)], 400, "mse"
    )
    assert error(model, original, images(100)) < 0.05


class ChannelsLast(nn.Module):
    def forward(self, x):
        return x.permute(0, 2, 3, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layers", "shape", "dim", "grid"),
    [
        ([nn.Conv2d(2, 6, 1), nn.ReLU()], (2, 6, 6), 1, [6, 6]),
        ([nn.Conv2d(2, 6, 1), ChannelsLast()], (2, 4, 5), -1, [4, 5]),
        ([ChannelsLast(), nn.Linear(2, 4)], (2, 4, 4), -1, [4, 4]),
        ([nn.Conv1d(2, 6, 1), nn.ReLU()], (2, 6), 1, [6]),
        ([nn.Linear(2, 6), nn.ReLU()], (6, 2), -1, []),
        ([nn.Conv3d(2, 6, 1), nn.ReLU()], (2, 2, 3, 4), 1, [2, 3, 4]),
        ([nn.Conv2d(2, 6, 1), nn.AdaptiveAvgPool2d(1)], (2, 3, 3), 1, [1, 1]),
    ],
)
def test_the_layout_is_found(layers, shape, dim, grid):
    model, x = nn.Sequential(*layers, nn.Flatten()), torch.randn(50, *shape)
    bottleneck = gibq.insert(model, "1", x, 32, "mse")[1].gibq_bottleneck
    assert (bottleneck.transforms[0].dim, getattr(bottleneck.transforms[0], "grid", [])) == (dim, grid)
    sender, receiver = gibq.split(model)
    torch.testing.assert_close(receiver(sender(x)), model.eval()(x))


def test_padding_costs_nothing_but_its_length():
    build, after, _ = CASES["tokens"]
    sender, receiver = gibq.split(gibq.insert(build().eval(), after, texts(500), 200))
    short = texts(20)
    long = {
        "tokens": nn.functional.pad(short["tokens"], (0, 40)),
        "mask": nn.functional.pad(short["mask"], (0, 40), value=True),
    }
    assert all(0 <= len(b) - len(a) <= 1 for a, b in zip(sender(**short), sender(**long), strict=True))
    torch.testing.assert_close(receiver(sender(**long)), receiver(sender(**short)))


@pytest.mark.slow
@pytest.mark.parametrize("bits", [0, 1e6])
@pytest.mark.parametrize("case", ["vectors", "maps"])
def test_extreme_budgets(case, bits):
    build, after, make = CASES[case]
    original = build().eval()
    model, data = gibq.insert(copy.deepcopy(original), after, make(600), bits, "mse"), make(200)
    assert error(model, original, **data) == pytest.approx(0 if bits else 1, abs=1e-3 if bits else 0.6)
    assert (mean_bits(gibq.split(model)[0](**data)) == 0) == (bits == 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"after": "frist"}, "nearest names are 'first'"),
        ({"after": "conv"}, "'first.conv', 'second.conv'"),
        ({"bits": -1}, "bits must be"),
        ({"task": "segmentation"}, "task must be"),
        ({"quantizer": "pq"}, "quantizer must be one of"),
        ({"data": []}, "data is empty"),
        ({"data": images(1)}, "at least 2 samples"),
        ({"data": [images(4), images(4) * torch.nan]}, "NaN"),
        ({"task": lambda output, y: output.sum()}, "needs batches with labels"),
        ({"task": lambda output: output.detach()}, "no gradient"),
        ({"bits": 16, "checksum": True}, "alone take 32 bits"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(change, message):
    model = ConvNet()
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match=message):
        gibq.insert(model, **{"after": "first", "data": images(8), "bits": 64, **change})
    assert same_state(model.state_dict(), before)
    assert all(module.training and not module._forward_hooks for module in model.modules())
    assert torch.is_grad_enabled()


def test_layers_that_cannot_hold_a_bottleneck_are_refused():
    shared, x = nn.ReLU(), torch.randn(16, 4)
    with pytest.raises(ValueError, match="runs 2 times"):
        gibq.insert(nn.Sequential(shared, nn.Linear(4, 4), shared), "0", x, 8)
    with pytest.raises(ValueError, match=r"never calls 'encoder.layers'.*'encoder.layers.1'"):
        gibq.insert(CASES["tokens"][0](), "encoder.layers", texts(8), 64)
    with pytest.raises(ValueError, match="already has a bottleneck after '1'"):
        gibq.insert(gibq.insert(mlp(), "1", torch.randn(16, 12), 8), "3", torch.randn(16, 12), 8)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_insert_works_where_gradients_are_off(mode):
    model = mlp().requires_grad_(False)
    with mode():
        gibq.insert(model, "1", torch.randn(200, 12), 16)
    model(torch.randn(4, 12)).sum().backward()
    assert model[1].gibq_bottleneck.transforms[0].analysis.grad.abs().sum() > 0


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_the_bottleneck_follows_the_dtype_of_the_model(dtype):
    model, x = ConvNet().eval().to(dtype), images(32).to(dtype)
    sender, receiver = gibq.split(gibq.insert(model, "first", x, 128))
    torch.testing.assert_close(receiver(sender(x)), model(x))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["vectors", "maps"])
def test_an_inserted_model_compiles_and_exports(case):
    build, after, make = CASES[case]
    model = gibq.insert(build().eval(), after, make(100), 64)
    (x,), (other,) = make(3).values(), make(5).values()
    torch.testing.assert_close(torch.compile(model, fullgraph=True, backend="aot_eager")(x), model(x))
    exported = torch.export.export(model, (x,), dynamic_shapes=({0: torch.export.Dim("batch", max=1024)},))
    torch.testing.assert_close(exported.module()(other), model(other))
    assert copy.deepcopy(model).to("meta")(x.to("meta")).shape == model(x).shape
