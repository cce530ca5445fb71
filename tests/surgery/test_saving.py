import copy
import json
import os
import random
from pathlib import Path

import pytest
import safetensors.torch
import torch
from networks import CASES, ConvNet, images, mlp, same_state
from torch import nn

import torch_gibq as gibq


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "model.safetensors"
    gibq.save(gibq.insert(ConvNet(), "first", images(32), 64), path)
    return path


@pytest.mark.slow
@pytest.mark.parametrize("quantizer", ["ecdq", "d4", "trellis", "block_vq", "vmivq"])
@pytest.mark.parametrize("case", CASES)
def test_a_fresh_model_decodes_the_packets_of_a_saved_one(case, quantizer, tmp_path):
    build, after, make = CASES[case]
    model, batch = gibq.insert(build().eval(), after, make(100), 96, quantizer=quantizer), make(4)
    gibq.save(model, tmp_path / "file")
    _, receiver = gibq.split(gibq.load(build(), tmp_path / "file"))
    with torch.no_grad():
        torch.testing.assert_close(receiver(gibq.split(model)[0](**batch)), model(**batch))


@pytest.mark.slow
def test_loading_replaces_another_insertion(saved):
    model = gibq.load(gibq.insert(ConvNet(), "stem", images(8), 200, quantizer="d4"), saved)
    assert same_state(model.state_dict(), safetensors.torch.load_file(saved))


def test_state_dicts_load_across_budgets_and_quantizers():
    x = torch.randn(300, 12)
    source, target = gibq.insert(mlp(), "1", x, 64, quantizer="block_vq"), gibq.insert(mlp(), "1", x, 8)
    target.load_state_dict(source.state_dict())
    assert torch.equal(target(x), source(x))


def test_models_without_an_insertion_and_tied_weights_are_saved(tmp_path):
    def build():
        model = nn.Sequential(nn.Linear(4, 4), gibq.RateAllocatedECDQ(4, 12), nn.Linear(4, 4)).eval()
        model[2].weight = model[0].weight
        return model

    x = torch.randn(200, 4)
    model = gibq.calibrate(build(), x)
    gibq.save(model, tmp_path / "file")
    assert torch.equal(gibq.load(build(), tmp_path / "file")(x), model(x))


def test_a_failed_save_keeps_the_old_file(saved, monkeypatch):
    def fail(descriptor):
        raise OSError("disk full")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        gibq.save(mlp(), saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def rewrite(path, change=lambda tensors: None, version="1"):
    tensors = safetensors.torch.load(path.read_bytes())
    change(tensors)
    safetensors.torch.save_file(tensors, path, version and {"torch_gibq_format": version})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-5]), "cut short"),
        (lambda path: torch.save(mlp(), path), "written by torch.save"),
        (lambda path: rewrite(path, version="3"), "Upgrade"),
        (lambda path: rewrite(path, version=None), "not written by gibq.save"),
        (lambda path: rewrite(path, lambda tensors: tensors.pop("head.bias")), "head.bias"),
        (lambda path: gibq.save(gibq.insert(mlp(), "1", torch.randn(9, 12), 8), path), "does not fit"),
    ],
)
def test_a_bad_file_is_named_and_changes_nothing(saved, damage, message):
    damage(saved)
    model, x = gibq.insert(ConvNet().eval(), "stem", images(8), 64), images(2)
    before, output = copy.deepcopy(model.state_dict()), model(x)
    with pytest.raises(ValueError, match=message):
        gibq.load(model, saved)
    assert same_state(model.state_dict(), before)
    assert torch.equal(model(x), output)


def mutate_json(value, rng):
    if isinstance(value, dict | list) and value and rng.random() < 0.9:
        key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
        value[key] = mutate_json(value[key], rng)
        return value
    return rng.choice([None, -1, 0, 3, 10**12, 0.5, "x", "head", [], [2, 2], [[1]], {}, True])


def mutate(tensors, rng):
    names = sorted(tensors)  # safetensors returns them in an order that varies between processes.
    key = rng.choice([key for key in names if "gibq" in key and (rng.random() < 0.3 or key.endswith("header"))])
    tensor = tensors[key]
    if key.endswith("header"):
        text = json.dumps(mutate_json(json.loads(bytes(tensor.byte().tolist())), rng))
        tensors[key] = torch.tensor(list(text.encode())).float()
    else:
        tensors[key] = rng.choice([tensor.flatten()[1:].clone(), tensor.half(), tensor * 1000, -tensor, tensor / 0])


def test_a_file_with_an_unfitted_quantizer_is_refused(saved):
    def unfit(tensors):
        key = next(key for key in tensors if key.endswith("quantizer.header"))
        tensors[key] = torch.tensor(
            list(bytes(tensors[key].byte().tolist()).replace(b'"fitted":true', b'"fitted":0'))
        ).float()

    rewrite(saved, unfit)
    with pytest.raises(ValueError, match="not fitted"):
        gibq.load(ConvNet(), saved)


@pytest.mark.slow
def test_fuzzed_files_work_or_raise_value_error(saved):
    original, rng, x, refused = saved.read_bytes(), random.Random(0), images(2), 0
    for _ in range(300):
        saved.write_bytes(original)
        rewrite(saved, lambda tensors: mutate(tensors, rng))
        try:
            sender, receiver = gibq.split(gibq.load(ConvNet(), saved))
            assert receiver(sender(x)).shape == (2, 5)
        except ValueError:
            refused += 1
    assert 100 < refused < 300


@pytest.mark.parametrize("case", CASES)
def test_stored_models_decode_their_stored_packets(case):
    fixtures = Path(__file__).parents[1] / "fixtures"
    stored = json.loads((fixtures / "model_packets_v1.json").read_text())[case]
    _, receiver = gibq.split(gibq.load(CASES[case][0](), fixtures / f"model_{case}_v1.safetensors"))
    outputs = receiver([bytes.fromhex(packet) for packet in stored["packets"]])
    torch.testing.assert_close(outputs, torch.tensor(stored["outputs"]))


def test_a_state_dict_from_torch_save_loads_with_its_bottleneck(tmp_path):
    model, x = gibq.insert(ConvNet().eval(), "stem", images(32), 64), images(2)
    torch.save(model.state_dict(), tmp_path / "model.pt")
    assert torch.equal(gibq.load(ConvNet().eval(), tmp_path / "model.pt")(x), model(x))


@pytest.mark.slow
@pytest.mark.parametrize("device", ["cpu", "meta"])
@pytest.mark.parametrize("case", CASES)
def test_each_half_comes_back_from_a_file_of_its_own(case, device, tmp_path):
    build, after, make = CASES[case]
    model, batch = gibq.insert(build().eval(), after, make(200), 200, "mse", checksum=True), make(9)
    halves = dict(zip(("sender", "receiver"), gibq.split(model), strict=True))
    for name, half in halves.items():
        gibq.save(half, tmp_path / name)
    with torch.device(device):
        fresh = build()
    sender, receiver = (gibq.load(fresh, tmp_path / name) for name in halves)
    assert (packets := sender(**batch)) == halves["sender"](**batch)
    assert torch.equal(receiver(packets), halves["receiver"](packets))
    assert gibq.load(sender, tmp_path / "sender")(**batch) == packets

    first, second = (set(safetensors.torch.load_file(tmp_path / name)) for name in halves)
    assert {key.rpartition(".")[2] for key in first & second if "quantizer" not in key} == {"header", "mean"}
    with pytest.raises(ValueError, match="holds a receiver"):
        gibq.load(sender, tmp_path / "receiver")
    with pytest.raises(ValueError, match="does not fit this Linear"):
        gibq.load(torch.nn.Linear(2, 2), tmp_path / "sender")
