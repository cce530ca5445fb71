"""A strict load into a newly built layer works under any parent, and a bad checkpoint changes nothing."""

import io
import json

import pytest
import safetensors.torch
import torch
import torch.distributed as dist
from support import CONTEXTUAL, LAYERS, QUANTIZERS, build, each, fitted, has_state, held_out, snapshot
from torch import nn

import torch_gibq as gibq


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def assert_same_layer(receiver, sender):
    z = held_out(20)
    assert repr(receiver) == repr(sender)
    assert torch.equal(receiver.eval()(z), sender(z))
    if hasattr(sender, "compress"):
        assert torch.equal(receiver.decompress(sender.compress(z)), sender(z))


@each([*LAYERS, *CONTEXTUAL])
def test_fitted_loads_into_fresh_inside_a_model(name):
    sender, receiver = (nn.Sequential(nn.ReLU(), nn.Sequential(layer)) for layer in (fitted(name), build(name)))
    receiver.load_state_dict(through_a_file(sender.state_dict()))
    assert_same_layer(receiver[1][0], sender[1][0])


@each([*LAYERS, "context"])
def test_fresh_loads_into_fitted(name):
    layer, fresh = fitted(name), build(name)
    layer.load_state_dict(through_a_file(fresh.state_dict()))
    assert has_state(layer, fresh.state_dict())
    if name != "vmivq":
        with pytest.raises(gibq.NotFittedError):
            layer(held_out(1))


@pytest.mark.slow
@each([*QUANTIZERS, "codec", "context"])
def test_one_budget_loads_into_another_through_safetensors(name):
    sender, receiver = fitted(name, 40, checksum=True), fitted(name)
    receiver.load_state_dict(safetensors.torch.load(safetensors.torch.save(sender.state_dict())))
    assert_same_layer(receiver, sender)


@each([*LAYERS, "context"])
def test_a_layer_built_on_the_meta_device_takes_a_checkpoint(name):
    with torch.device("meta"):
        receiver = build(name)
    receiver.load_state_dict(fitted(name).state_dict(), assign=True)
    assert_same_layer(receiver, fitted(name))


@each([*LAYERS, "context"])
def test_loading_keeps_the_parameters_and_shares_nothing_with_the_checkpoint(name):
    layer, state = build(name), snapshot(fitted(name))
    parameters = list(layer.parameters())
    layer.load_state_dict(state)
    assert all(old is new for old, new in zip(parameters, layer.parameters(), strict=True))
    for tensor in state.values():
        tensor.zero_()
    assert has_state(layer, fitted(name).state_dict())


def test_every_layer_loads_under_ddp():
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        sender, receiver = (
            nn.parallel.DistributedDataParallel(nn.Sequential(*map(make, LAYERS))) for make in (fitted, build)
        )
        receiver.load_state_dict(through_a_file(sender.state_dict()))
        assert torch.equal(receiver.eval()(held_out(9)), sender(held_out(9)))
    finally:
        dist.destroy_process_group()


@pytest.mark.slow
def test_every_layer_survives_a_lightning_run_and_its_checkpoint(tmp_path):
    lightning = pytest.importorskip("lightning")

    class Model(lightning.LightningModule):
        def __init__(self, make=build):
            super().__init__()
            self.layers = nn.ModuleList(map(make, LAYERS))

        def training_step(self, z):
            return sum(layer(z).square().mean() for layer in self.layers)

        def validation_step(self, z):
            self.training_step(z)

        def on_train_start(self):
            assert has_state(self, Model(fitted).state_dict()), "the sanity validation changed the state"

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 1e-3)

    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(max_steps=2, accelerator="cpu", default_root_dir=tmp_path, **quiet)
    model, loader = Model(fitted).train(), torch.utils.data.DataLoader(held_out(32), batch_size=16)
    trainer.fit(model, loader, loader)
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    restored = Model()
    restored.load_state_dict(torch.load(tmp_path / "last.ckpt", weights_only=True)["state_dict"])
    for receiver, sender in zip(restored.layers, model.eval().layers, strict=True):
        assert_same_layer(receiver, sender)


@pytest.mark.slow
@each([*QUANTIZERS, "codec"])
def test_packets_follow_training_with_no_call_between(name):
    encoder, layer, x = nn.Linear(8, 8), fitted(name, 56, checksum=True), held_out(64)
    optimizer, seen = torch.optim.SGD([*encoder.parameters(), *layer.parameters()], 0.1), []
    for _ in range(2):
        seen.append(layer.decompress(layer.compress(encoder(x))))
        assert torch.equal(seen[-1], layer.eval()(encoder(x)))
        result = layer.train().quantize(encoder(x)) if name == "vmivq" else None
        (layer.train()(encoder(x)).square().mean() + (result.loss if result else 0)).backward()
        optimizer.step()
    assert not torch.equal(*seen)


def as_bytes(text):
    return torch.tensor(list(text.encode())).float()


def with_settings(**changes):
    return lambda header: as_bytes(json.dumps({**json.loads(bytes(header.byte().tolist())), **changes}))


@pytest.mark.parametrize(
    ("name", "key", "damage", "message"),
    [
        ("ecdq", "header", lambda header: header[:30], "header is damaged"),
        ("ecdq", "header", lambda _: as_bytes("[" * 5000), "header is damaged"),
        ("ecdq", "header", lambda _: build("trellis").header, "another kind of layer"),
        ("ecdq", "header", with_settings(format=3), "format 3, not 2. Upgrade"),
        ("ecdq", "header", with_settings(num_features=9), "num_features=9, but the layer has 8"),
        ("ecdq", "header", with_settings(bits=10**400), "bits must be finite"),
        ("ecdq", "header", with_settings(fitted="no"), "fitted must be one of"),
        ("ecdq", "header", lambda header: header + 0.4, "header is damaged"),
        ("ecdq", "header", with_settings(dither=False), "probabilities must have shape"),
        ("ecdq", "header", with_settings(tables=[8] * 8), "indices below 8"),
        ("ecdq", "probabilities", lambda tables: tables.long(), "must hold floats"),
        ("ecdq", "probabilities", lambda tables: tables[:3], "probabilities must have shape"),
        ("ecdq", "origin", lambda origin: origin[:1], "origin must have shape"),
        ("ecdq", "step_size", lambda step: -step, "positive"),
        ("ecdq", "step_size", lambda step: step * 1e37, "too large"),
        ("ecdq", "mean", lambda mean: mean.double() * 1e300, "not finite"),
        ("ecdq", "mean", lambda mean: mean.to("meta"), "holds its values"),
        ("ecdq", "mean", lambda mean: mean.to_sparse(), "dense"),
        ("ecdq", "mean", lambda mean: mean.tolist(), "must be a tensor"),
        ("block_vq", "header", with_settings(partition=[[0, 1], [2, 3], [4, 5], [6, 8]]), "indices below 8"),
        ("block_vq", "header", with_settings(partition=[[0, 1], [2, 3], [4, 5], [6, 6]]), "distinct"),
        ("block_vq", "variance", lambda variance: -variance, "positive"),
        ("vmivq", "header", with_settings(bits_per_block=60), "from 0 to 16"),
        ("vmivq", "codebook", lambda codebook: codebook[:5], r"shape \(64, 2\), but has \(5, 2\)"),
        ("projection", "weight", lambda weight: weight * torch.nan, "not finite"),
    ],
)
def test_a_damaged_checkpoint_is_refused_whole(name, key, damage, message):
    layer, state = build(name), snapshot(fitted(name))
    before, settings = snapshot(layer), repr(layer)
    state[key] = damage(state[key])
    with pytest.raises(RuntimeError, match=f"{type(layer).__name__}.*{message}"):
        layer.load_state_dict(state)
    assert has_state(layer, before)
    assert repr(layer) == settings


def test_missing_and_unexpected_keys_are_reported():
    layer, state = build("ecdq"), snapshot(fitted("ecdq"))
    state["steps"] = state.pop("step_size")
    assert tuple(layer.load_state_dict(state, strict=False)) == (["step_size"], ["steps"])
    assert not layer.fitted
