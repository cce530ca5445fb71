"""What commit 05de903 wrote at format 2 still opens, and means the same."""

import gzip
from pathlib import Path

import numpy as np
import pytest
import torch
from networks import CASES, UNet
from safetensors.torch import load_file
from support import CAPPED, QUANTIZERS, build
from torch import nn

import torch_gibq as gibq

FIXTURES = Path(__file__).parents[1] / "fixtures" / "v2"
EXPORTED = ["vectors", "vectors_dithered", "maps", "maps_capped", "maps_block_vq", "tokens", "tokens_capped"]
IMAGE_MODELS = {name: name for name in ("factorized", "mean-scale hyperprior", "checkerboard")}
IMAGE_MODELS["task"] = "scale hyperprior"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("v2")
    for packed in FIXTURES.glob("**/*.gz"):
        path = folder / packed.relative_to(FIXTURES).with_suffix("")
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(gzip.decompress(packed.read_bytes()))
    return folder


@pytest.fixture(autouse=True)
def without_gradients():
    with torch.no_grad():
        yield


def unpickled(path):
    return torch.load(path, weights_only=False)


def loaded_layers(folder):
    layers = {name: build(name) for name in (*QUANTIZERS, *CAPPED, "projection")}
    layers |= {f"{name}_unchecked": build(name) for name in CAPPED}
    layers |= {f"conditional_{states}": gibq.ConditionalQuantizer() for states in (1, 32)}
    layers["far_from_zero"] = build("trellis").double()
    layers["codec"] = gibq.load(gibq.TaskCodec, folder / "codec.safetensors")
    nn.ModuleDict(layers).eval().load_state_dict(load_file(folder / "layers.safetensors"))
    return layers


@pytest.fixture(scope="module", params=["loaded", "pickled"])
def layers(request, folder):
    return loaded_layers(folder) if request.param == "loaded" else unpickled(folder / "layers_pickled.pt")


@pytest.mark.parametrize("name", [*QUANTIZERS, *CAPPED, *(f"{name}_unchecked" for name in CAPPED), "far_from_zero"])
def test_quantizers_repeat_their_packets_and_values(name, layers, folder):
    for call, packets, values in unpickled(folder / "layers_sent.pt")["sent"][name]:
        shape = call["z"].shape[1:-1]
        decoded = layers[name].decompress(packets, shape, call.get("mask"), counter=call.get("counter", 0))
        assert torch.equal(decoded, values)
        assert layers[name].compress(**call) == packets
        assert torch.equal(layers[name](**call), values)


@pytest.mark.parametrize("name", ["conditional_1", "conditional_32"])
def test_conditional_quantizers_repeat_their_packets_and_values(name, layers, folder):
    stored = unpickled(folder / "layers_sent.pt")
    for call, packets, values in stored["sent"][name]:
        assert torch.equal(layers[name].decompress(packets, **call), values)
        assert layers[name].compress(stored["latent"], **call) == packets


def test_the_projection_and_the_codec_repeat_their_outputs(layers, folder):
    sent = unpickled(folder / "layers_sent.pt")["sent"]
    call, _, projected = sent["projection"][0]
    torch.testing.assert_close(layers["projection"](**call), projected)
    call, packets, estimate = sent["codec"][0]
    assert layers["codec"].compress(**call) == packets
    torch.testing.assert_close(layers["codec"].decompress(packets), estimate)


def untrained(name):
    return (UNet() if name == "skips" else CASES[name.partition("_")[0]][0]()).eval()


def assert_halves_repeat(sender, receiver, name, folder):
    for call, packets, output in unpickled(folder / "models_sent.pt")[name]:
        assert sender(**call) == packets
        torch.testing.assert_close(receiver([*packets, None]), output)


@pytest.mark.parametrize("name", [*EXPORTED, "skips"])
def test_saved_models_repeat_their_packets_and_outputs(name, folder):
    model = gibq.load(untrained(name), folder / f"{name}_model.safetensors")
    assert_halves_repeat(*gibq.split(model), name, folder)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["maps", "tokens_capped", "skips"])
def test_saved_halves_repeat_their_packets_and_outputs(name, folder):
    halves = (gibq.load(untrained(name), folder / f"{name}_{half}.safetensors") for half in ("sender", "receiver"))
    assert_halves_repeat(*halves, name, folder)


@pytest.mark.slow
def test_pickled_models_and_halves_repeat_their_packets_and_outputs(folder):
    for name, (model, sender, receiver) in unpickled(folder / "models_pickled.pt").items():
        assert_halves_repeat(sender, receiver, name, folder)
        assert_halves_repeat(*gibq.split(model), name, folder)


@pytest.mark.parametrize("name", EXPORTED)
def test_exported_folders_repeat_their_packets_and_outputs(name, folder):
    pytest.importorskip("onnxruntime")
    from torch_gibq.runtime import Receiver, Sender

    call, packets, output = unpickled(folder / "models_sent.pt")[name][0]
    assert Sender(folder / f"{name}_exported")(**{key: x.numpy() for key, x in call.items()}) == packets
    np.testing.assert_allclose(Receiver(folder / f"{name}_exported")([*packets, None]), output, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gpt2", "llama"])
def test_streams_repeat_their_packets_and_logits(name, folder):
    pytest.importorskip("transformers")
    import language_models

    model = gibq.load(language_models.build(name), folder / f"stream_{name}.safetensors")
    sender, receiver = gibq.split(model)
    up = sender.stream()
    down = receiver.stream()
    down_of_new = receiver.stream()
    for step, packets, logits in unpickled(folder / "streams_sent.pt")[name]:
        real = step.get("attention_mask", torch.ones_like(step["input_ids"])).bool()
        torch.testing.assert_close(down(packets).logits[real], logits[real], atol=1e-4, rtol=1e-4)
        new = up(**step)
        torch.testing.assert_close(down_of_new(new).logits[real], logits[real], atol=1e-3, rtol=0)
        if name == "llama":  # Its steps are so fine that the processor's rounding in the network changes integers.
            assert list(map(len, new)) == pytest.approx(list(map(len, packets)), abs=1)
        else:
            assert new == packets


def assert_codec_repeats(codec, name, folder):
    stored = unpickled(folder / "images_sent.pt")
    for call, files, images in stored["sent"][name]:
        torch.testing.assert_close(codec.decompress(files), images, atol=1e-4, rtol=0)
        if name != "task":  # The sender is free to steer better.
            assert list(map(len, codec.compress(stored["pictures"], **call))) == pytest.approx(
                list(map(len, files)), abs=2
            )


@pytest.mark.parametrize("name", IMAGE_MODELS)
def test_saved_image_codecs_read_their_files(name, folder):
    pytest.importorskip("compressai")
    from image_models import ARCHITECTURES

    codec = gibq.load(ARCHITECTURES[IMAGE_MODELS[name]](), folder / f"image_{name.replace(' ', '_')}.safetensors")
    assert codec.expects_task == (name == "task")
    assert_codec_repeats(codec, name, folder)


@pytest.mark.parametrize("name", ["bmshj2018-hyperprior", "bmshj2018-hyperprior-vbr"])
def test_the_command_decodes_files_of_a_stock_checkpoint(name, folder, tmp_path):
    pytest.importorskip("compressai")
    from PIL import Image

    from torch_gibq.recipes.cli import main

    stem = folder / f"command_{name}"
    assert (
        main(["decode", f"{stem}.gibq", str(tmp_path / "new.png"), "--model", name, "--checkpoint", f"{stem}.pt"]) == 0
    )
    old, new = (np.asarray(Image.open(path), np.int16) for path in (f"{stem}.png", tmp_path / "new.png"))
    assert old.std() > 5
    assert abs(old - new).max() <= 1


@pytest.mark.slow
def test_pickled_image_codecs_and_adapters_read_their_files(folder):
    pytest.importorskip("compressai")
    pickled = unpickled(folder / "images_pickled.pt")
    for name in ("checkerboard", "task"):
        assert_codec_repeats(pickled[name], name, folder)
    picture = unpickled(folder / "images_sent.pt")["pictures"][0]
    assert pickled["task"](picture).shape == (1, *picture.shape)

    model, _, sent, image = pickled["swapped"]
    torch.testing.assert_close(model.decompress(sent["strings"], sent["shape"])["x_hat"], image, atol=1e-4, rtol=0)
    adapter, y, strings, values = pickled["adapter"]
    assert adapter.compress(y) == strings
    assert torch.equal(adapter.decompress(strings, y.shape[2:]), values)
