"""Exported convolutional models take inputs of other sizes."""

import numpy as np
import pytest
import torch

pytest.importorskip("onnxruntime")
pytest.importorskip("onnxscript")

from pictures import pictures
from support import markov
from torch import nn

import torch_gibq as gibq
from torch_gibq.exporting.rewrites import subpixel_convolution
from torch_gibq.runtime import Receiver, Sender

pytestmark = pytest.mark.slow


def check_crossing(model, folder, x):
    sender, receiver = gibq.split(model)
    ours, theirs = sender(x), Sender(folder)(x.numpy())
    assert sum(a == b for a, b in zip(ours, theirs, strict=True)) >= len(x) - 1
    np.testing.assert_allclose(Receiver(folder)(ours), receiver(ours), atol=1e-4)
    return theirs


@pytest.mark.filterwarnings("error:the runtime will take only")
def test_a_segmenter_takes_any_image(tmp_path):
    model = nn.Sequential(nn.Conv2d(3, 6, 3, 2, 1), nn.ReLU(), nn.Conv2d(6, 2, 3, 1, 1)).eval()
    gibq.insert(model, "1", pictures(64, 16, 16), 200, "mse", progress=False)
    gibq.export(model, tmp_path, pictures(2, 16, 16))
    for size in ((16, 16), (11, 13), (40, 23)):
        check_crossing(model, tmp_path, pictures(4, *size))


def test_a_cap_that_follows_the_length_holds_in_the_runtime(tmp_path):
    model = nn.Sequential(nn.Conv1d(8, 6, 3, 2, 1), nn.Conv1d(6, 2, 1)).eval()
    gibq.insert(model, "0", markov(100, 32).mT, task="mse", bits_per_position=16, cap=True, progress=False)
    gibq.export(model, tmp_path, markov(2, 32).mT)
    assert set(map(len, check_crossing(model, tmp_path, markov(4, 100, seed=1).mT))) == {100}


class Branching(nn.Conv2d):
    def forward(self, x):
        return super().forward(x) * (2 if x.shape[-1] > 50 else 1)


def test_a_model_that_branches_on_a_side_keeps_the_size_of_its_example(tmp_path):
    model = nn.Sequential(nn.Conv2d(3, 4, 1), Branching(4, 2, 1)).eval()
    gibq.insert(model, "0", pictures(32, 8, 8), 100, "mse", progress=False)
    with pytest.warns(UserWarning, match="only inputs of the example's size"):
        gibq.export(model, tmp_path, pictures(2, 8, 8))
    check_crossing(model, tmp_path, pictures(3, 8, 8))
    with pytest.raises(ValueError, match="alone"):
        Sender(tmp_path)(pictures(1, 8, 60).numpy())
    with pytest.raises(gibq.PacketError, match=r"of the size \[3, 8, 8\] alone"):
        Receiver(tmp_path)(gibq.split(model)[0](pictures(1, 8, 10)))


@pytest.mark.parametrize(
    ("kernel", "stride", "padding", "extra"),
    [(5, 2, 2, 1), (4, 2, 1, 0), (2, 2, 0, 1), (1, 3, 0, 2), (3, 2, 3, 0), ((3, 7), 3, (2, 0), 0)],
)
def test_upsampling_is_rewritten_to_the_same_values(kernel, stride, padding, extra):
    layer, x = nn.ConvTranspose2d(3, 2, kernel, stride, padding, extra), torch.randn(2, 3, 5, 6)
    rewritten = subpixel_convolution(x, layer.weight, layer.bias, layer.stride, layer.padding, layer.output_padding)
    torch.testing.assert_close(rewritten, layer(x))


def test_a_long_trellis_is_refused_at_once():
    layer = gibq.TrellisQuantizer(100, 100).fit(torch.randn(500, 100)).eval()
    with pytest.raises(ValueError, match=r"Use gibq\.export"):
        torch.export.export(layer, (torch.randn(3, 100),))
