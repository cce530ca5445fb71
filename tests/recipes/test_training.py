import csv
import dataclasses
import os

import pytest
import torch
from lightning.pytorch import Callback
from safetensors.torch import load_file
from support import has_state, mean_bits, nmse

from torch_gibq import VMIVQ
from torch_gibq.recipes.data import RegressionTask, Split
from torch_gibq.recipes.regression.module import ShuffledBatches
from torch_gibq.recipes.regression.network import NetworkSettings, TaskNetwork
from torch_gibq.recipes.regression.training import train_and_evaluate

SETTINGS = NetworkSettings(width=32, latent_features=4, num_blocks=4, batch_size=100, learning_rate=1e-2)
QUIET = {"enable_progress_bar": False, "accelerator": "cpu"}
BITS = 16


@pytest.fixture(scope="module")
def task():
    """The target is far from unit scale, and depends only on the weakest of the inputs."""
    x = torch.randn(3000, 10, generator=torch.Generator().manual_seed(0))
    y = 500 + 100 * (x[:, :3] + 0.5 * x[:, 1:4])
    x[:, 4:] *= 2
    return RegressionTask(Split(x[:2500], y[:2500]), Split(x[2500:], y[2500:]), "ten inputs")


def train(task, quantizer="vmivq", *, epochs=1, callbacks=(), folder=None, resume=False, seed=0, **settings):
    settings = dataclasses.replace(SETTINGS, **settings)
    trainer = QUIET | {"max_epochs": epochs, "callbacks": list(callbacks)}
    return train_and_evaluate(task, quantizer, BITS, settings, trainer=trainer, folder=folder, resume=resume, seed=seed)


@pytest.mark.slow
@pytest.mark.parametrize("quantizer", ["ecdq", "d4", "trellis", "block_vq", "vmivq"])
def test_each_quantizer_learns_the_task_within_its_budget(task, quantizer):
    result = train(task, quantizer, epochs=6)
    frames = torch.arange(len(task.test))
    packets = result.model.compress(task.test.x, counter=frames)
    assert result.bits == mean_bits(packets) == pytest.approx(BITS, rel=0.04)
    assert result.nmse == pytest.approx(nmse(result.model.decompress(packets, counter=frames), task.test.y))
    assert result.nmse < 0.15


@pytest.mark.slow
def test_only_the_task_objectives_keep_what_the_task_needs(task):
    errors = {name: train(task, epochs=6, objective=name).nmse for name in ("vq_vib", "vq_vae")}
    assert errors["vq_vib"] < 0.15
    assert errors["vq_vae"] > 0.7


def test_cca_init_starts_the_first_layer_on_the_inputs_that_matter(task):
    weight = train(task, None, cca_init=True, learning_rate=0.0).model.encoder[0].weight[:3]
    assert weight[:, 4:].abs().max() < 0.01 * weight[:, :4].abs().max()


@pytest.mark.slow
def test_the_codebook_has_a_learning_rate_of_its_own(task):
    still, moved = (train(task, learning_rate=0.0, codebook_learning_rate=rate).model for rate in (None, 0.1))
    assert has_state(moved.encoder, still.encoder.state_dict())
    assert not torch.equal(moved.quantizer.codebook, still.quantizer.codebook)


@pytest.mark.slow
def test_the_seed_decides_the_result(task):
    first, again, other = (train(task, "ecdq", seed=seed).nmse for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.slow
def test_the_saved_weights_decode_the_packets_and_an_earlier_run_is_kept(task, tmp_path):
    earlier, result = (train(task, epochs=epochs, folder=tmp_path) for epochs in (1, 2))
    receiver = TaskNetwork(10, 3, VMIVQ(4, 4, 4), latent_features=4, width=32)
    receiver.load_state_dict(load_file(tmp_path / "model.safetensors"))
    assert torch.equal(receiver.decompress(result.model.compress(task.test.x)), result.prediction)
    assert has_state(earlier.model, load_file(tmp_path / "earlier-1" / "model.safetensors"))
    with (tmp_path / "logs" / "version_0" / "metrics.csv").open() as log:
        assert {"train/nmse", "network.quantizer/bits"} <= set(next(csv.reader(log)))


@pytest.mark.slow
def test_resuming_a_finished_run_changes_nothing(task, tmp_path):
    class NoSteps(Callback):
        def on_train_batch_start(self, *arguments):
            pytest.fail("it trained again")

    first = train(task, "ecdq", folder=tmp_path)
    again = train(task, "ecdq", folder=tmp_path, resume=True, callbacks=[NoSteps()])
    assert has_state(again.model, first.model.state_dict())


def test_a_checkpoint_of_other_settings_is_refused(task, tmp_path):
    train(task, None, folder=tmp_path)
    with pytest.raises(ValueError, match="width=32, not 16"):
        train(task, None, folder=tmp_path, resume=True, width=16)


def test_a_checkpoint_cannot_run_code(task, tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    torch.save({"run": MakesAFolder()}, tmp_path / "last.ckpt")
    with pytest.raises(ValueError, match="holds more than"):
        train(task, folder=tmp_path, resume=True)
    assert not (tmp_path / "made").exists()


def test_divergence_is_an_error_and_not_a_figure(task):
    with pytest.raises(ValueError, match="diverged"):
        train(task, None, learning_rate=1e30)


def test_ranks_get_equal_shares_that_do_not_overlap():
    rows = torch.arange(101.0)[:, None]
    shares = [list(ShuffledBatches(Split(rows, -rows), 16, lambda: 5, rank=rank, ranks=2)) for rank in (0, 1)]
    assert [len(share) for share in shares] == [4, 4]
    x, y = (torch.cat(part) for part in zip(*shares[0], *shares[1], strict=True))
    assert len(x.unique()) == len(x) == 100
    assert torch.equal(y, -x)


@pytest.mark.slow
def test_a_small_file_gets_enough_steps_and_training_stops_when_it_overfits(capsys):
    x = torch.randn(1200, 10)
    y = x[:, :2] + torch.randn(1200, 2)
    task = RegressionTask(Split(x[:200], y[:200]), Split(x[200:], y[200:]), "noisy")

    def error(share):
        settings = NetworkSettings(width=32, batch_size=20, learning_rate=1e-3, validation_share=share)
        return train_and_evaluate(task, None, BITS, settings, trainer=QUIET).nmse

    assert error(0.2) < 0.9 * error(0)
    assert "began to overfit" in capsys.readouterr().err
