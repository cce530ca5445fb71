import copy

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset

import torch_gibq as gibq


def task(samples=1200):
    x = torch.randn(samples, 8) * torch.linspace(0.5, 3, 8) + 1
    return x, x @ torch.randn(8, 4) + torch.randn(samples, 4)


def ecdq(features=4, bits=24, **options):
    return gibq.RateAllocatedECDQ(features, bits, dither=False, **options)


def packet_bits(quantizer, z, mask=None):
    return 8 * sum(map(len, quantizer.compress(z, mask))) / len(z)


def assert_same_state(model, expected):
    torch.testing.assert_close(model.state_dict(), expected, rtol=1e-4, atol=1e-5)


class Backwards(nn.Module):
    """Defines its layers in the reverse of the order in which it calls them."""

    def __init__(self):
        super().__init__()
        self.quantizer = ecdq()
        self.projection = gibq.GIBProjection(8, 4)

    def forward(self, x):
        return self.quantizer.quantize(self.projection(x)).values


def fitted_by_hand(x, y):
    model = Backwards()
    model.quantizer.fit(model.projection.fit(x, y)(x).detach(), y)
    return model.state_dict()


@pytest.mark.parametrize(
    "batches",
    [
        lambda x, y: DataLoader(TensorDataset(x, y), 500),
        lambda x, y: zip(x.split(500), y.split(500), strict=True),
        lambda x, y: [{"x": a, "labels": b} for a, b in zip(x.split(500), y.split(500), strict=True)],
        lambda x, y: (x.numpy(), y.numpy()),
    ],
    ids=["loader", "one-shot", "dicts", "arrays"],
)
def test_layers_are_fitted_in_call_order(batches):
    x, y = task()
    assert_same_state(gibq.calibrate(Backwards(), batches(x, y)), fitted_by_hand(x, y))


@pytest.mark.slow
@pytest.mark.parametrize("wrapper", ["compile", "compiled part", "reentrant", "non-reentrant"])
def test_compilation_and_checkpointing_make_no_difference(wrapper):
    x, y = task()
    inner = Backwards()

    class Checkpointed(nn.Sequential):
        def forward(self, x):
            return checkpoint(super().forward, x.clone().requires_grad_(), use_reentrant=wrapper == "reentrant")

    if "compile" in wrapper:
        compiled = torch.compile(inner, backend="eager", fullgraph=True)
        model = compiled if wrapper == "compile" else nn.Sequential(compiled)
    else:
        model = Checkpointed(inner)
    gibq.calibrate(model, [(x, y)])
    assert_same_state(inner, fitted_by_hand(x, y))


def test_padding_under_a_mask_is_neither_read_nor_budgeted():
    class Tokens(nn.Module):
        def __init__(self):
            super().__init__()
            self.quantizer = ecdq(bits=60)

        def forward(self, tokens, attention_mask):
            return self.quantizer(tokens, mask=attention_mask)

    mask = torch.arange(8) < torch.randint(1, 9, (600, 1))
    tokens = torch.where(mask[..., None], torch.randn(600, 8, 4), torch.nan)
    model = gibq.calibrate(Tokens(), {"tokens": tokens, "attention_mask": mask.long()})
    assert packet_bits(model.quantizer, tokens, mask) == pytest.approx(60, rel=0.03)


def test_each_branch_is_fitted_on_the_batches_that_reach_it():
    class Router(nn.Module):
        def __init__(self):
            super().__init__()
            self.low, self.high = ecdq(), ecdq()

        def forward(self, x):
            return (self.high if x.mean() > 0 else self.low)(x)

    model = gibq.calibrate(Router(), [torch.randn(300, 4) + shift for shift in (5, -5, 5, -5)])
    assert model.high.mean.tolist() == pytest.approx([5] * 4, abs=0.2)
    assert model.low.mean.tolist() == pytest.approx([-5] * 4, abs=0.2)


def test_statistics_weights_modes_and_hooks_are_left_alone():
    model = nn.Sequential(nn.Linear(8, 4), nn.BatchNorm1d(4), nn.Dropout().eval(), ecdq())
    before, modes = copy.deepcopy(model[:3].state_dict()), [module.training for module in model.modules()]
    x, _ = task()
    gibq.calibrate(model, x)
    torch.testing.assert_close(model[:3].state_dict(), before, rtol=0, atol=0)
    assert [module.training for module in model.modules()] == modes
    assert model(x).shape == (1200, 4)


@pytest.mark.parametrize("was_fitted", [False, True])
def test_a_failure_names_the_layer_and_changes_nothing(was_fitted):
    x, y = task()
    model = nn.Sequential(gibq.GIBProjection(8, 4), ecdq(), gibq.VMIVQ(4, 1, 6))
    if was_fitted:
        gibq.calibrate(model, (x, y))
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match=r"calibrate of '2'.*64"):
        gibq.calibrate(model, (x[:30], y[:30]))
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert model[0].fitted == model[1].fitted == was_fitted
    assert all(module.training for module in model.modules())


def test_a_model_without_layers_or_without_data_is_refused():
    with pytest.raises(ValueError, match="no torch_gibq layer"):
        gibq.calibrate(nn.Linear(8, 4), task())
    with pytest.raises(ValueError, match=r"no batch reached \['0'\]"):
        gibq.calibrate(nn.Sequential(ecdq()), [])


def test_rebudget_keeps_the_projection_and_restores_the_budget():
    x, y = task(3000)
    model = gibq.calibrate(Backwards(), (x, y))
    with torch.no_grad():
        model.projection.weight *= 3
    weight, z = model.projection.weight.clone(), model.projection(x)
    assert packet_bits(model.quantizer, z) > 28
    gibq.calibrate(model, x, rebudget=True)
    assert packet_bits(model.quantizer, z) == pytest.approx(24, rel=0.02)
    assert torch.equal(model.projection.weight, weight)


def test_a_codec_is_fitted_as_a_whole():
    x, y = task()
    codec = gibq.TaskCodec(gibq.GIBProjection(8, 4), ecdq(), 4)
    expected = copy.deepcopy(codec).fit(x, y)
    gibq.calibrate(nn.Sequential(codec), (x, y))
    assert_same_state(codec, expected.state_dict())


def canonical_correlations(x, y):
    bases = [torch.linalg.qr((part - part.mean(0)).double()).Q for part in (x, y)]
    return torch.linalg.svdvals(bases[0].T @ bases[1]).float()


def test_cca_init_gives_white_features_with_the_canonical_correlations():
    x, y = task()
    model = nn.Sequential(nn.BatchNorm1d(8), nn.Linear(8, 6))
    spare_rows = model[1].weight[4:].clone()
    gibq.cca_init(model, "1", zip(x.split(500), y.split(500), strict=True))
    assert model.training and model[0].num_batches_tracked == 0
    z = model.eval()(x).detach()[:, :4]
    torch.testing.assert_close(z.mean(0), torch.zeros(4), atol=1e-4, rtol=0)
    torch.testing.assert_close(z.T.cov(), torch.eye(4), atol=2e-3, rtol=0)
    each = torch.cat([canonical_correlations(column[:, None], y) for column in z.T])
    torch.testing.assert_close(each, canonical_correlations(x, y), atol=1e-4, rtol=0)
    assert torch.equal(model[1].weight[4:], spare_rows)


def test_cca_init_treats_the_positions_of_a_convolution_as_samples():
    x, y = task()
    linear = gibq.cca_init(nn.Sequential(nn.Linear(8, 3)), "0", (x, y))[0]
    maps = [part.view(300, 2, 2, -1).movedim(-1, 1) for part in (x, y)]
    convolution = gibq.cca_init(nn.Sequential(nn.Conv2d(8, 3, 1)), "0", [maps])[0]
    torch.testing.assert_close(convolution.weight.flatten(1), linear.weight)


def test_cca_init_fits_a_projection_inside_a_compiled_part():
    x, y = task()
    inner = Backwards()
    model = nn.Sequential(torch.compile(inner, backend="eager", fullgraph=True))
    gibq.cca_init(model, "0._orig_mod.projection", (x, y))
    assert_same_state(inner.projection, gibq.GIBProjection(8, 4).fit(x, y).state_dict())


@pytest.mark.parametrize(
    ("name", "has_targets", "options", "message"),
    [
        ("1", True, {}, "needs a Linear"),
        ("00", True, {}, "nearest names are '0'"),
        ("0", False, {}, "needs targets"),
        ("0", True, {"objective": "pca"}, "objective must be"),
    ],
)
def test_cca_init_explains_bad_input_and_changes_nothing(name, has_targets, options, message):
    x, y = task()
    model = nn.Sequential(nn.Linear(8, 4), nn.ReLU())
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match=message):
        gibq.cca_init(model, name, (x, y) if has_targets else x, **options)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


def trained_pair():
    """A projection that training has turned away from its fit, and a readout that suits it."""
    x, y = task(2000)
    model = gibq.calibrate(nn.Sequential(gibq.GIBProjection(8, 4, objective="mse"), nn.Linear(4, 4)), (x, y))
    with torch.no_grad():
        model[0].weight.neg_()
        solution = torch.linalg.lstsq(nn.functional.pad(model[0](x), (0, 1), value=1), y).solution
        model[1].load_state_dict({"weight": solution[:-1].T, "bias": solution[-1]})
    return model, (x, y)


@pytest.mark.parametrize("refit", [gibq.calibrate, lambda model, data: gibq.cca_init(model, "0", data)])
def test_a_fit_that_undoes_training_says_so(refit):
    with pytest.warns(gibq.FitWarning, match=r"raised the model's error from 0\.0\d+ to \d"):
        refit(*trained_pair())


class TwoSenders(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = ecdq(), ecdq()

    def forward(self, x):
        return torch.cat([self.first(x[:, :4]), self.second(x[:, 4:])], 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scales", "shared", "keeps_split"),
    [((2, 0.1), None, True), ((2, 0.1), False, False), ((9, 3), None, False), ((9, 3), True, True)],
)
def test_rebudget_keeps_a_split_that_held_the_sum(scales, shared, keeps_split):
    model = gibq.calibrate(TwoSenders(), torch.randn(3000, 8))
    x = torch.randn(3000, 8) * torch.tensor(scales).repeat_interleave(4)
    before = packet_bits(model.first, x[:, :4]), packet_bits(model.second, x[:, 4:])
    loaded = TwoSenders()
    loaded.load_state_dict(gibq.calibrate(model, x, rebudget=True, shared=shared).state_dict())
    after = packet_bits(loaded.first, x[:, :4]), packet_bits(loaded.second, x[:, 4:])
    expected = [48 * own / sum(before) for own in before] if keeps_split else [24, 24]
    assert after == pytest.approx(expected, rel=0.02)
    assert (loaded.first.bits, loaded.second.bits) == pytest.approx(expected)


def test_a_projection_deals_its_features_out_to_the_tokens_of_a_learned_codebook():
    x = torch.randn(2000, 4) * torch.tensor([4.0, 3, 2, 1])
    model = gibq.calibrate(nn.Sequential(gibq.GIBProjection(4, 4, objective="mse"), gibq.VMIVQ(4, 2, 4)), [(x, x)])
    assert model[0](x).std(0).tolist() == pytest.approx([4, 2, 3, 1], rel=0.1)
