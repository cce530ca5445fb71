"""Exported codecs read and write the library's own files and packets."""

import copy
import json
import shutil

import numpy as np
import pytest
import torch

pytest.importorskip("onnxruntime")
pytest.importorskip("onnxscript")

from pictures import cosine_latent_codec, pictures
from sounds import RATE, lapped_codec, snr, tones
from support import FEATURES, held_out, run_python, sequences, task
from torch import nn

import torch_gibq as gibq
from torch_gibq.runtime import PacketError, Receiver, Sender

pytestmark = pytest.mark.slow
AGREEMENT_DB = 60


def check_crossing(codec, folder, x, **options):
    """Each end decodes the other's file as that does itself, and both files are about equally long."""
    ours = codec.compress(x, **options)
    theirs = Sender(folder)(x.numpy(), **options)
    for files in (ours, theirs):
        assert snr(torch.from_numpy(Receiver(folder)(files)), codec.decompress(files)) > AGREEMENT_DB
    assert len(theirs[0]) == pytest.approx(len(ours[0]), rel=0.02, abs=2)
    assert len(theirs[0]) <= options.get("max_bytes", np.inf)
    assert snr(codec.decompress(theirs), x) > snr(codec.decompress(ours), x) - 0.3


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    codec, folder = cosine_latent_codec(states=8), tmp_path_factory.mktemp("images")
    gibq.export(codec, folder)
    return codec, folder


@pytest.mark.parametrize("size", [(1, 1), (17, 131), (64, 48)])
@pytest.mark.parametrize("options", [{}, {"step": 0.3}, {"max_bytes": 300}])
def test_images_of_any_size_cross_both_ways(images, size, options):
    check_crossing(*images, pictures(1, *size), **options)


def test_the_receiver_reads_searched_files_and_regions(images):
    codec, folder = images
    files = codec.compress(pictures(1, 40, 40), effort=2, weights=torch.rand(40, 40) * 8)
    assert snr(torch.from_numpy(Receiver(folder)(files)), codec.decompress(files)) > AGREEMENT_DB


def test_each_end_needs_only_its_own_graph_and_no_torch(images, tmp_path):
    for name in ("sender", "receiver"):
        (tmp_path / name).mkdir()
        for file in (f"{name}.onnx", "coder.safetensors"):
            shutil.copy(images[1] / file, tmp_path / name)
    program = f"""
import sys; sys.modules["torch"] = None
import numpy as np
from torch_gibq.runtime import Receiver, Sender
x = np.full((3, 9, 13), 200, np.uint8)
print(abs(Receiver({str(tmp_path / "receiver")!r})(Sender({str(tmp_path / "sender")!r})(x)) - 200 / 255).max())
"""
    assert float(run_python("-c", program)) < 0.1


def test_bad_files_and_inputs_are_named(images):
    codec, folder = images
    [file] = codec.compress(pictures(1))
    receiver = Receiver(folder)
    with pytest.raises(PacketError, match="damaged"):
        receiver([file[:-1]])
    receiver.max_pixels = 100
    with pytest.raises(PacketError, match="max_pixels"):
        receiver([file])
    with pytest.raises(ValueError, match="effort needs PyTorch"):
        Sender(folder)(pictures(1).numpy(), effort=2)
    with pytest.raises(ValueError, match="3 channels"):
        Sender(folder)(np.zeros((1, 2, 8, 8)))
    with pytest.raises(ValueError, match="quantizer='context'"):
        receiver.stream()


def test_a_description_can_name_no_other_class(images, tmp_path):
    from torch_gibq.runtime.folder import Folder, write_coder_file

    opened = Folder(images[1])
    fields = json.loads(json.dumps(opened.fields).replace('"PredictedCode"', '"Popen"'))
    write_coder_file(tmp_path, fields | {"kind": "files"}, opened.arrays)
    with pytest.raises(ValueError, match=r"damaged.*Popen"):
        Receiver(tmp_path)


def test_sounds_of_any_length_cross_both_ways(tmp_path):
    codec = lapped_codec()
    gibq.export(copy.deepcopy(codec).double(), tmp_path, tones(1, 400))
    assert Sender(tmp_path).sample_rate == RATE
    check_crossing(codec, tmp_path, tones(1, 3, seed=1))
    check_crossing(codec, tmp_path, tones(1, 9 * RATE + 1, seed=1))
    with pytest.warns(gibq.FitWarning, match="kbit/s"):
        Sender(tmp_path)(0.3 * torch.randn(1, 1, RATE).numpy())


@pytest.mark.parametrize(
    ("name", "photos"), [("factorized", 4), ("mean-scale hyperprior", 4), ("odd strides", 0), ("checkerboard", 0)]
)
@pytest.mark.filterwarnings("ignore::torch_gibq.FitWarning")
def test_requantized_models_cross_both_ways(name, photos, tmp_path):
    pytest.importorskip("compressai")
    from image_models import lively

    from torch_gibq.integrations.compressai import requantize

    codec = requantize(lively(name), pictures(photos) if photos else None, states=4, progress=False)
    gibq.export(codec, tmp_path)
    check_crossing(codec, tmp_path, pictures(1, 70, 150))
    check_crossing(codec, tmp_path, pictures(1, 30, 30), step=2)
    check_crossing(codec, tmp_path, pictures(1, 64, 130), max_bytes=200)


class Branching(nn.PixelShuffle):
    def forward(self, latent):
        return super().forward(latent) * (0.5 if latent.shape[-1] > 100 else 1)


def test_a_model_that_branches_on_its_size_is_refused(tmp_path):
    codec = gibq.fit_latent_codec(nn.PixelUnshuffle(2), Branching(2), pictures(4, 16, 16), 24, states=0)
    with pytest.raises(ValueError, match="onnx does not repeat"):
        gibq.export(codec, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "options",
    [
        {"dither": True, "checksum": True},
        {"quantizer": "trellis", "cap": True, "checksum": True},
        {"quantizer": "d4"},
        {"quantizer": "block_vq"},
    ],
    ids=str,
)
def test_a_task_codec_gives_the_same_packets_and_estimates(options, tmp_path):
    codec = gibq.fit_codec(*task(), 56, **options)
    gibq.export(codec, tmp_path)
    x, counter = held_out(40), list(range(40))
    packets = Sender(tmp_path)(x.numpy(), counter=counter)
    assert sum(a == b for a, b in zip(packets, codec.compress(x, counter=counter), strict=True)) > 37
    packets[3] = None
    expected = codec.decompress(packets, counter=counter)
    np.testing.assert_allclose(Receiver(tmp_path)(packets, counter=counter), expected, atol=1e-4)


@pytest.mark.parametrize("cap", [False, True])
def test_a_causal_codec_streams_between_the_runtime_and_torch(cap, tmp_path):
    x = sequences(48, 32)
    codec = gibq.fit_codec(x, x @ torch.randn(FEATURES, 7), 32, quantizer="context", cap=cap, states=8)
    gibq.export(codec, tmp_path)
    up, down, torchs = Sender(tmp_path).stream(), Receiver(tmp_path).stream(), codec.stream()
    for time, frame in enumerate(x[:4].split(1, 1)):
        packets = None if time == 9 else up.compress(frame.numpy())
        np.testing.assert_allclose(down.decompress(packets), torchs.decompress(packets), atol=1e-4)
    whole = Sender(tmp_path)(x[:4].numpy())
    np.testing.assert_allclose(Receiver(tmp_path)(whole, (32,)), codec.decompress(whole, (32,)), atol=1e-4)
