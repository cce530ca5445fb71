"""Modules that were pickled whole at format 1 still send and read the same packets, and so do their checkpoints."""

import copy
import functools
import gzip
import io
from pathlib import Path

import pytest
import torch
from support import task

import torch_gibq as gibq

FIXTURES = Path(__file__).parents[1] / "fixtures"


@functools.cache
def pickled(kind):
    if kind == "others":
        pytest.importorskip("compressai")
    with gzip.open(FIXTURES / f"pickled_{kind}_v1.pt.gz") as file:
        return torch.load(io.BytesIO(file.read()), weights_only=False)


def repickled(module):
    torch.save(module, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


def reloaded(module, state):
    other = copy.deepcopy(module)
    with torch.no_grad():
        for parameter in other.parameters():
            parameter.zero_()
    other.load_state_dict(state)
    return other


@pytest.mark.parametrize("kind", ["layers", "others"])
@torch.no_grad()
def test_layers_repeat_their_packets_and_outputs(kind):
    for name, entry in pickled(kind).items():
        for module in (entry["module"], repickled(entry["module"]), reloaded(entry["module"], entry["state"])):
            for call, packets, output in entry["calls"]:
                assert module.compress(**call) == packets, name
                torch.testing.assert_close(module(**call), output, msg=name)


@pytest.mark.slow
@torch.no_grad()
def test_models_and_their_halves_repeat_their_packets_and_outputs():
    for name, entry in pickled("models").items():
        models = (entry["module"], repickled(entry["module"]), reloaded(entry["module"], entry["state"]))
        for model, (sender, receiver) in [(models[0], entry["halves"]), *((each, gibq.split(each)) for each in models)]:
            for call, packets, output in entry["calls"]:
                assert sender(**call) == packets, name
                torch.testing.assert_close(receiver(packets), output, msg=name)
                torch.testing.assert_close(model(**call), output, msg=name)


def test_an_old_model_can_lose_its_bottleneck():
    model = gibq.remove(copy.deepcopy(pickled("models")["tokens_ecdq"]["module"]))
    assert not any("gibq" in key for key in model.state_dict())
    assert not any(module._forward_hooks or module._forward_pre_hooks for module in model.modules())


def test_unfitted_layers_keep_their_settings_and_can_be_fitted():
    layers = torch.load(FIXTURES / "pickled_unfitted_v1.pt", weights_only=False)
    assert layers["ecdq"].seed == 5
    x, y = task()
    for layer in layers.values():
        assert not layer.fitted
        assert layer.fit(x, y)(x).shape == x.shape
