"""The exported halves against the PyTorch halves."""

import copy
import functools
import json
import shutil

import numpy as np
import pytest
import torch
from networks import CASES, ConvNet, UNet, images, mlp, texts
from support import run_python
from torch import nn

import torch_gibq as gibq
from torch_gibq import runtime

pytest.importorskip("onnxruntime")
pytest.importorskip("onnxscript")

pytestmark = pytest.mark.slow

SETTINGS = {
    "vectors": {"quantizer": "d4", "dither": True},
    "maps": {"quantizer": "trellis", "cap": True, "checksum": True},
    "tokens": {"quantizer": "trellis"},
}


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    @functools.cache
    def build_once(case):
        build, after, make = CASES[case]
        model, folder = (
            gibq.insert(build().eval(), after, make(300), 240, "mse", **SETTINGS[case]),
            tmp_path_factory.mktemp(case),
        )
        gibq.export(model, folder, make(1))
        return model, folder

    return build_once


def arrays(batch):
    return {name: tensor.numpy() for name, tensor in batch.items()}


def assert_interchangeable(model, folder, batch, **limit):
    sender, receiver = gibq.split(model)
    ours, theirs = runtime.Sender(folder)(**arrays(batch), **limit), sender(**batch, **limit)
    assert np.mean([a == b for a, b in zip(ours, theirs, strict=True)]) > 0.8  # Rounding errors may tip a symbol.
    for packets in (ours, [None, *theirs]):
        torch.testing.assert_close(
            torch.from_numpy(runtime.Receiver(folder)(packets)), receiver(packets), atol=1e-4, rtol=1e-4
        )
    return ours


@pytest.mark.parametrize("case", CASES)
def test_packets_pass_between_the_runtime_and_pytorch(case, exported):
    model, folder = exported(case)
    assert_interchangeable(model, folder, CASES[case][2](40))
    assert runtime.Receiver(folder)([]).shape == gibq.split(model)[1]([]).shape
    assert runtime.Sender(folder)(**arrays(CASES[case][2](0))) == []


def test_texts_of_any_length_share_a_call(exported):
    model, folder = exported("tokens")
    packets = [packet for length in (2, 31) for packet in assert_interchangeable(model, folder, texts(20, length))][
        ::-7
    ]
    np.testing.assert_allclose(runtime.Receiver(folder)(packets), gibq.split(model)[1](packets), atol=1e-4)


def test_caps_and_checksums_hold(exported):
    model, folder = exported("maps")
    limits, receiver = torch.randint(6, 31, (40,)), runtime.Receiver(folder)
    packets = assert_interchangeable(model, folder, {"x": 3 * images(40)}, max_bytes=limits)
    assert all(len(packet) <= limit for packet, limit in zip(packets, limits, strict=True))
    np.testing.assert_array_equal(receiver([packet.ljust(30, b"\0") for packet in packets]), receiver(packets))
    with pytest.raises(runtime.PacketError, match="checksum"):
        receiver([packets[0][:-1]])
    assert_interchangeable(model, folder, {"x": images(20, 20, 20)})


def test_several_maps_export_at_another_size_than_the_calibrated_one(tmp_path):
    model = gibq.insert(UNet().eval(), "mid", images(100), 900, "mse", skips=True)
    gibq.export(model, tmp_path, images(2, 24, 20))
    assert_interchangeable(model, tmp_path, {"x": images(20, 24, 20)})
    assert runtime.Receiver(tmp_path)([None]).shape == (1, 3, 24, 20)


class ReadsTheEnds(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed = nn.Embedding(50, 16)

    def forward(self, tokens, mask):
        hidden, place = self.embed(tokens) * ~mask[..., None], (~mask).cumsum(1)
        return (hidden * (0.1 + (place == (~mask).sum(1, keepdim=True)))[..., None]).sum(1)


def test_a_last_token_that_matters_most_gets_the_bits_at_any_length(tmp_path):
    original = ReadsTheEnds().eval()
    model = gibq.insert(copy.deepcopy(original), "embed", texts(400), 64, "mse")
    assert [each.covers for each in gibq.split(model)[0].bottleneck.transforms] == ["inner", "first", "last"]
    with torch.no_grad():
        batch = texts(200)
        # Spread evenly over seven tokens, these bits would leave about half of the variance.
        assert (model(**batch) - original(**batch)).square().mean() < 0.15 * original(**batch).var()
    gibq.export(model, tmp_path, texts(2))
    batch = texts(30, 20)
    batch["mask"][0, 1:] = True
    assert_interchangeable(model, tmp_path, batch)
    assert_interchangeable(model, tmp_path, {name: tensor.flip(1) for name, tensor in batch.items()})


def test_a_model_of_transformers_gives_a_dict(tmp_path):
    transformers = pytest.importorskip("transformers")
    config = transformers.DistilBertConfig(vocab_size=50, dim=16, n_layers=2, n_heads=2, hidden_dim=32)
    model = transformers.DistilBertForSequenceClassification(config).eval()

    def batch(count, length):
        return {"input_ids": (given := texts(count, length))["tokens"], "attention_mask": (~given["mask"]).long()}

    gibq.export(gibq.insert(model, "distilbert.transformer.layer.0", batch(200, 12), 200), tmp_path, batch(2, 12))
    packets = runtime.Sender(tmp_path)(arrays(batch(9, 20)))
    np.testing.assert_allclose(
        runtime.Receiver(tmp_path)(packets)["logits"], gibq.split(model)[1](packets).logits, atol=1e-5
    )


WITHOUT_TORCH = """
import json, sys
import numpy as np
from torch_gibq import runtime
packets = runtime.Sender(sys.argv[1])(np.load(sys.argv[1] + "/x.npy"))
output = runtime.Receiver(sys.argv[2])(packets)
assert not {"torch", "einops", "tqdm"} & set(sys.modules)
print(json.dumps([[packet.hex() for packet in packets], output.tolist()]))
"""


def test_each_half_runs_from_its_own_files_and_never_imports_torch(exported, tmp_path):
    model, folder = exported("maps")
    for half, other in (("sender", "receiver"), ("receiver", "sender")):
        shutil.copytree(folder, tmp_path / half, ignore=shutil.ignore_patterns(f"{other}.onnx"))
    np.save(tmp_path / "sender" / "x.npy", images(5).numpy())
    packets, output = json.loads(run_python("-c", WITHOUT_TORCH, tmp_path / "sender", tmp_path / "receiver"))
    np.testing.assert_allclose(output, gibq.split(model)[1](list(map(bytes.fromhex, packets))), atol=1e-4)


def test_a_graph_holds_no_weight_of_the_other_half_and_no_path(exported):
    model, folder = exported("vectors")
    sender, receiver = ((folder / name).read_bytes() for name in ("sender.onnx", "receiver.onnx"))
    for layer, own, other in ((model[0], sender, receiver), (model[4], receiver, sender)):
        bias = layer.bias.detach().numpy().tobytes()
        assert bias in own and bias not in other and b".py" not in own


def test_damaged_or_mixed_files_are_refused(exported, tmp_path):
    folder = shutil.copytree(exported("vectors")[1], tmp_path / "copy")
    shutil.copy(exported("maps")[1] / "sender.onnx", folder)
    with pytest.raises(ValueError, match="another export"):
        runtime.Sender(folder)
    content = bytearray((folder / "coder.safetensors").read_bytes())
    content[-9] ^= 1
    (folder / "coder.safetensors").write_bytes(content)
    with pytest.raises(ValueError, match="fails its checksum"):
        runtime.Receiver(folder)
    with pytest.raises(FileNotFoundError, match=r"gibq\.export"):
        runtime.Sender(tmp_path)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (np.zeros((2, 4, 16, 16), np.float32), r"4, 16, 16\]"),
        (np.zeros((2, 3, 16, 16), np.uint8), "must hold float32"),
        (np.full((2, 3, 16, 16), np.nan), "NaN"),
        (np.zeros(5), "expected a batch"),
    ],
)
def test_bad_input_is_named(x, message, exported):
    with pytest.raises(ValueError, match=f"^Sender: .*{message}"):
        runtime.Sender(exported("maps")[1])(x)


class Branching(nn.Module):
    def forward(self, x):
        return x if x.sum() > -1e9 else -x


class TakesList(ConvNet):
    def forward(self, images: list):
        return super().forward(torch.stack(images))


def test_what_is_not_served_is_refused_and_nothing_is_written(tmp_path):
    x = torch.randn(300, 12)
    with pytest.raises(ValueError, match="has no bottleneck"):
        gibq.export(mlp(), tmp_path, x)
    with pytest.raises(ValueError, match="ONNX cannot express this model"):
        gibq.export(gibq.insert(mlp().append(Branching()), "1", x, 32), tmp_path, x)
    with pytest.raises(ValueError, match="a list of images"):
        gibq.export(gibq.insert(TakesList(), "first", [list(images(40))], 64), tmp_path, list(images(2)))
    assert not list(tmp_path.iterdir())
