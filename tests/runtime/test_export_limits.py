"""``export`` freezes no branch on a size, and a failure leaves the folder as it was."""

import errno
import signal

import numpy as np
import pytest
import torch
from networks import mlp
from torch import nn

import torch_gibq as gibq
from torch_gibq import runtime

pytest.importorskip("onnxruntime")
pytest.importorskip("onnxscript")

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torch_gibq.FitWarning")]


class Branching(nn.Module):
    def __init__(self, change):
        super().__init__()
        self.embed = nn.Embedding(50, 8)
        self.head = nn.Linear(8, 3)
        self.change = change

    def forward(self, ids):
        return self.head(self.change(self.embed(ids)).mean(1))


def exported(change, folder):
    model = gibq.insert(Branching(change).eval(), "embed", torch.randint(50, (64, 10)), 1200, "mse")
    gibq.export(model, folder, torch.randint(50, (2, 10)))
    return model.requires_grad_(False)


def assert_served(model, folder, samples, tokens):
    ids = torch.randint(50, (samples, tokens))
    output = runtime.Receiver(folder, threads=1)(runtime.Sender(folder, threads=1)(ids.numpy()))
    np.testing.assert_allclose(output, model(ids), atol=1e-3)


def with_many_branches(hidden):
    samples, tokens, _ = hidden.shape
    if tokens > 300:  # The branches meet at their border.
        hidden = hidden * (1 + max(0, tokens - 301) / 100)
    if tokens % 16 == 0:
        hidden = 2 * hidden
    if tokens == 1:
        hidden = -hidden
    return hidden + 1 if samples > 20 else hidden


def test_the_runtime_refuses_just_the_sizes_that_take_another_branch(tmp_path):
    with pytest.warns(UserWarning, match="branches on its batch or length"):
        model = exported(with_many_branches, tmp_path)
    for size in [(1, 2), (20, 15), (2, 17), (2, 300)]:
        assert_served(model, tmp_path, *size)
    for samples, tokens in [(2, 1), (2, 16), (2, 288), (2, 500), (21, 10)]:
        ids = torch.randint(50, (samples, tokens))
        with pytest.raises(ValueError, match="repeats the model only for"):
            runtime.Sender(tmp_path, threads=1)(ids.numpy())
        with pytest.raises(runtime.PacketError, match="repeats the model only for"):
            runtime.Receiver(tmp_path, threads=1)(gibq.split(model)[0](ids))


@pytest.mark.filterwarnings("error:.*branches on")
def test_a_branch_between_two_ways_to_one_result_limits_nothing(tmp_path):
    model = exported(lambda hidden: hidden.flip(1) if hidden.shape[1] > 32 else hidden, tmp_path)
    for size in [(1, 1), (50, 33), (2, 640)]:
        assert_served(model, tmp_path, *size)


def test_a_branch_on_a_single_sample_is_refused(tmp_path):
    with pytest.raises(ValueError, match="branches on its batch or length"):
        exported(lambda hidden: hidden + 1 if hidden.shape[0] == 1 else hidden, tmp_path / "new" / "folder")
    assert not list(tmp_path.iterdir())


def test_weights_that_torch_moves_out_of_the_graph_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("torch.onnx._internal.exporter._onnx_program._LARGE_MODEL_THRESHOLD", 1000)
    x = torch.randn(200, 12)
    with pytest.raises(ValueError, match=r"its weights pass the 1\.5 GiB"):
        gibq.export(gibq.insert(mlp(), "1", x, 32), tmp_path / "new", x)
    assert not list(tmp_path.iterdir())


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_files_are_replaced_whole_with_their_links_and_permissions_or_not_at_all(tmp_path):
    resource = pytest.importorskip("resource")
    x = torch.randn(200, 12)
    folder = tmp_path / "exported"
    folder.mkdir()
    (folder / "sender.onnx").write_text("the user's notes")
    with pytest.raises(FileExistsError, match="not an ONNX graph"):
        gibq.export(gibq.insert(mlp(), "1", x, 32), folder, x)
    assert contents(folder) == {"sender.onnx": b"the user's notes"}

    (folder / "sender.onnx").unlink()
    (tmp_path / "private").touch(0o600)
    (folder / "sender.onnx").symlink_to(tmp_path / "private")
    gibq.export(gibq.insert(mlp(), "1", x, 32), folder, x)
    assert (folder / "sender.onnx").is_symlink()
    assert (tmp_path / "private").stat().st_mode & 0o777 == 0o600
    assert runtime.Sender(folder, threads=1)(x[:1].numpy())

    before = contents(folder)
    other = gibq.insert(mlp(), "1", x, 32)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (500, limits[1]))
    try:
        with pytest.raises(OSError) as caught:
            gibq.export(other, folder, x)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert caught.value.errno == errno.EFBIG
    assert contents(folder) == before
