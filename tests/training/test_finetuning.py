import copy

import pytest
import torch
from networks import CASES, ConvNet, images, mean_bits, mlp, same_state
from torch import nn
from torch.nn.functional import mse_loss
from torch.utils.data import DataLoader

import torch_gibq as gibq


@pytest.mark.slow
@pytest.mark.parametrize(("train", "targets"), [("bottleneck", "outputs"), ("model", "outputs"), ("model", "labels")])
@pytest.mark.parametrize("quantizer", ["ecdq", "block_vq", "vmivq"])
def test_the_error_falls_and_the_budget_holds(quantizer, train, targets):
    original, x, held_out = mlp().requires_grad_(False), torch.randn(8192, 12), torch.randn(8192, 12)
    model = gibq.insert(copy.deepcopy(original).requires_grad_(), "1", x, 16, "mse", quantizer=quantizer)
    before = mse_loss(model(held_out), original(held_out))
    data = list(zip(x.split(256), original(x).split(256), strict=True))
    history = gibq.finetune(model, data, steps=200, train=train, targets=targets, model_lr=1e-3)
    sender, receiver = gibq.split(model)
    packets = sender(held_out)
    assert len(history) == 200
    assert mse_loss(receiver(packets), original(held_out)) < 0.9 * before
    assert mean_bits(packets) == pytest.approx(16, rel=0.02)
    assert torch.equal(model[0].weight, original[0].weight) == (train == "bottleneck")


@pytest.mark.slow
def test_restoring_the_budget_keeps_the_values_that_training_has_used():
    x = torch.randn(4096, 12)
    model = gibq.insert(mlp(), "1", x, 10, "mse")
    before = gibq.split(model)[0].bottleneck.quantizer
    gibq.finetune(model, x.split(512), steps=100)
    after = gibq.split(model)[0].bottleneck.quantizer
    assert torch.equal(after.centroids, before.centroids) and torch.equal(after.mean, before.mean)
    assert not torch.equal(after.step_size, before.step_size)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["maps", "tokens"])
def test_statistics_modes_and_flags_stay(case):
    build, after, make = CASES[case]
    model = build().train()
    statistics = copy.deepcopy(dict(model.named_buffers()))
    frozen = model.head.weight.requires_grad_(False).clone()
    data = [make(64) for _ in range(8)]
    gibq.finetune(gibq.insert(model, after, data, 200), data, steps=10, train="model")
    assert same_state({name: model.get_buffer(name) for name in statistics}, statistics)
    assert all(module.training for module in model.modules())
    assert torch.equal(model.head.weight, frozen)
    assert [weight.requires_grad for weight in model.head.parameters()] == [False, True]
    assert mean_bits(gibq.split(model)[0](**make(1000))) == pytest.approx(200, rel=0.06)


def test_a_failure_restores_the_weights():
    model = gibq.insert(ConvNet(), "first", images(16), 64)
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match="the loss is nan at step"):
        gibq.finetune(model, [images(4), images(4), images(1) * torch.nan], validation=images(4), train="model")
    with pytest.raises(ValueError, match="nan on the held-out data"):
        gibq.finetune(model, images(4), validation=images(4) * torch.nan)
    with pytest.raises(ValueError, match=r"needs \(x, y\) pairs"):
        gibq.finetune(model, images(4), targets="labels")
    assert same_state(model.state_dict(), before)


@pytest.mark.slow
def test_the_first_state_stays_if_the_task_ends_up_worse():
    x = torch.randn(2048, 12)
    model = gibq.insert(mlp(), "1", x, 64, "mse")
    before = copy.deepcopy(model.state_dict())
    with pytest.warns(gibq.FitWarning, match="raised the task's loss on 128 held-out samples"):
        gibq.finetune(model, x.split(256), steps=5, lr=1.0)
    assert same_state(model.state_dict(), before)


def error_and_bits(model, original, x):
    sender, receiver = gibq.split(model)
    packets = sender(x)
    return float(mse_loss(receiver(packets), original(x).detach())), mean_bits(packets)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_gibq.FitWarning")
@pytest.mark.parametrize("train", ["bottleneck", "model"])
def test_few_samples_do_no_harm_to_new_data(train):
    original = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 50))
    x, new = torch.randn(40, 64), torch.randn(1000, 64)
    model = gibq.insert(copy.deepcopy(original), "1", x, 64, "mse")
    before, _ = error_and_bits(model, original, new)
    history = gibq.finetune(model, x, steps=150, train=train, model_lr=1e-3)
    error, bits = error_and_bits(model, original, new)
    assert history[-1] < 0.8 * history[0]  # It did overfit.
    assert error < 1.03 * before and bits < 1.05 * 64


@pytest.mark.slow
@pytest.mark.parametrize("batched", [lambda x: x.split(128), lambda x: DataLoader(x, 128)], ids=["list", "loader"])
def test_a_few_steps_on_an_ordered_recording_serve_all_of_it(batched):
    def recording():
        return torch.randn(16384, 12) * torch.linspace(0.2, 2, 16384)[:, None]

    original, x, new = mlp(), recording(), recording()
    model = gibq.insert(copy.deepcopy(original), "1", x, 12, "mse")
    before, _ = error_and_bits(model, original, new)
    gibq.finetune(model, batched(x), steps=60, train="model", model_lr=1e-3)
    error, bits = error_and_bits(model, original, new)
    assert error < 0.97 * before
    assert bits == pytest.approx(12, rel=0.03)


@pytest.mark.slow
def test_the_budget_is_set_on_the_validation_data():
    original, x = mlp(), torch.randn(4096, 12)
    model = gibq.insert(copy.deepcopy(original), "1", x, 32, "mse")
    louder = 1.6 * torch.randn(2, 2000, 12)
    assert error_and_bits(model, original, louder[1])[1] > 1.1 * 32
    gibq.finetune(model, 1.6 * x, steps=20, validation=louder[0])
    assert error_and_bits(model, original, louder[1])[1] == pytest.approx(32, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"quantizer": "block_vq"}, {"cap": True}], ids=str)
def test_a_linear_codec_learns_the_users_own_loss(options):
    x = torch.randn(6000, 8)
    y = x[:, :4] + (torch.rand(6000, 4) < 0.2) * 5.0  # Outliers pull the mean away from the median.
    codec = gibq.fit_codec(x[:4000], y[:4000], 24, **options)

    def error():
        return float((codec.decompress(codec.compress(x[4000:])) - y[4000:]).abs().mean())

    before = error()
    batches = list(zip(x[:4000].split(128), y[:4000].split(128), strict=True))
    gibq.finetune(codec, batches, steps=150, task=nn.L1Loss(), lr=0.03)
    assert error() < 0.85 * before
    assert mean_bits(codec.compress(x[4000:])) == pytest.approx(24, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("train", ["bottleneck", "decoder", "model"])
def test_a_latent_codec_gains_in_its_files_and_changes_only_what_was_asked(train):
    encoder, decoder = nn.Conv2d(3, 6, 2, 2), nn.ConvTranspose2d(6, 3, 2, 2)
    data, new = images(40), images(30)
    with pytest.warns(gibq.FitWarning, match="plain mean"):  # The networks are untrained.
        codec = gibq.fit_latent_codec(encoder, decoder, data, 8, states=0, progress=False)
    before = codec.compress(new)
    error = mse_loss(codec.decompress(before), new)
    gibq.finetune(codec, data, steps=12, train=train, model_lr=4e-2)
    files = codec.compress(new)
    assert mse_loss(codec.decompress(files), new) < 0.8 * error
    assert 0.9 < mean_bits(files) / mean_bits(before) < 1.05
    assert torch.equal(codec.model.encoder.weight, encoder.weight) == (train == "decoder")
    assert torch.equal(codec.model.decoder.weight, decoder.weight) == (train == "bottleneck")
    assert not any(weight.requires_grad for weight in codec.parameters())


@pytest.mark.slow
def test_of_a_compressai_codec_only_the_decoder_is_tuned():
    models = pytest.importorskip("compressai.models")
    from torch_gibq.integrations.compressai import requantize

    codec, x = requantize(models.MeanScaleHyperprior(8, 12)), torch.rand(30, 3, 64, 64)
    with pytest.raises(ValueError, match="Pass train='decoder'"):
        gibq.finetune(codec, x)
    before = mse_loss(codec(x[:4]), x[:4])
    gibq.finetune(codec, x[4:], steps=6, train="decoder", model_lr=2e-2)
    assert mse_loss(codec(x[:4]), x[:4]) < 0.8 * before


@pytest.mark.slow
def test_a_model_that_is_barely_over_its_budget_is_not_made_worse_for_that():
    model = gibq.insert(mlp(), "1", torch.randn(2048, 12), 48, "mse")
    louder = 1.045 * torch.randn(3000, 12)
    assert 1.01 * 48 < mean_bits(gibq.split(model)[0](louder)) < 1.04 * 48
    before = copy.deepcopy(model.state_dict())
    with pytest.warns(gibq.FitWarning, match="stay as they were"):
        gibq.finetune(model, louder[:64], steps=1, lr=0.0, validation=louder)
    assert same_state(model.state_dict(), before)
