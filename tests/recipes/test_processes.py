"""The pose recipe in processes of its own. This file is also the script that they run."""

import os
import signal
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from lightning.pytorch import Callback
from safetensors.torch import load_file

from torch_gibq.recipes import cli, training

pytestmark = pytest.mark.skipif(sys.platform not in ("linux", "darwin"), reason="needs SIGKILL and gloo")

QUANTIZERS = ("vmivq", "ecdq")


def recipe(data, out, quantizer):
    flags = f"--train --quantizer {quantizer} --bits 24 --network.num_blocks 4 --network.cca_init "
    flags += "--network.width 32 --network.batch_size 125 --trainer.max_epochs 3 --trainer.accelerator cpu"
    return ["pose", "--data", str(data), "--out", str(out), *flags.split()]


def start(*arguments, **environment):
    return subprocess.Popen(
        [sys.executable, __file__, *map(str, arguments)],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
    )


def finish(*processes):
    try:
        return [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()


def are_equal(state, other):
    return state.keys() == other.keys() and all(torch.equal(state[key], other[key]) for key in state)


def play_rank(data, out):
    """Run the recipe as one of two ranks, and save each network as this rank evaluates it."""
    rank, evaluate = int(os.environ["LOCAL_RANK"]), training.evaluate
    store = dist.FileStore(f"{out}/store", 2)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=timedelta(seconds=120))
    states = []

    def spy(network, test):
        states.append(network.state_dict())
        return evaluate(network, test)

    training.evaluate = spy
    for quantizer in QUANTIZERS:
        flags = ["--trainer.devices", "2", "--trainer.strategy", "ddp"]
        assert cli.main([*recipe(data, out, quantizer), *flags]) == 0
    torch.save(states, f"{out}/rank{rank}.pt")


@pytest.mark.slow
def test_two_ranks_end_with_equal_state_and_only_one_reports(few_poses, tmp_path):
    environment = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0", "OMP_NUM_THREADS": "1"}
    environment |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0"}
    ranks = [start("rank", few_poses, tmp_path, LOCAL_RANK=rank, **environment) for rank in "01"]
    printed = finish(*ranks)
    assert [rank.returncode for rank in ranks] == [0, 0]
    assert ["MPJPE" in text for text in printed] == [True, False]

    first, second = (torch.load(tmp_path / f"rank{rank}.pt", weights_only=True) for rank in "01")
    assert len(first) == 2 * len(QUANTIZERS)  # Each has its unquantized reference.
    assert all(are_equal(*pair) for pair in zip(first, second, strict=True))
    # A rank took half of the ten batches of each epoch.
    assert torch.load(tmp_path / "vmivq-24-seed0" / "last.ckpt", weights_only=True)["global_step"] == 15


class Kill(Callback):
    def on_train_batch_start(self, trainer, *arguments):
        if trainer.global_step == 15:
            os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_weights_of_an_unbroken_one(few_poses, tmp_path, capsys):
    killed = start("kill", few_poses, tmp_path / "killed", OMP_NUM_THREADS=str(torch.get_num_threads()))
    assert cli.main(recipe(few_poses, tmp_path / "whole", "ecdq")) == 0
    finish(killed)
    assert killed.returncode == -signal.SIGKILL
    run = Path("ecdq-24-seed0")
    assert torch.load(tmp_path / "killed" / run / "last.ckpt", weights_only=True)["global_step"] == 9  # One epoch

    assert cli.main([*recipe(few_poses, tmp_path / "killed", "ecdq"), "--resume"]) == 0
    assert "Resuming after step 9" in capsys.readouterr().err
    whole, resumed = (load_file(tmp_path / name / run / "model.safetensors") for name in ("whole", "killed"))
    assert are_equal(whole, resumed)


if __name__ == "__main__":
    role, data, out = sys.argv[1:]
    if role == "rank":
        play_rank(data, out)
    else:
        cli.main([*recipe(data, out, "ecdq"), "--trainer.callbacks", "{class_path: __main__.Kill}"])
