"""How many images a receiver that is unlike the sender loses."""

import json
import os
import subprocess
import sys
from typing import Any

import numpy as np
import torch

import torch_gibq as gibq
from benchmarks.timing import print_table
from torch_gibq.recipes.codecs.pictures import psnr

from .setup import Setup

RECEIVERS = {
    "oneDNN off": {},
    "ATEN_CPU_CAPABILITY=default": {
        "ATEN_CPU_CAPABILITY": "default",
        "ONEDNN_MAX_CPU_ISA": "AVX2",
        "MKL_CBWR": "COMPATIBLE",
    },
    "three threads": {"OMP_NUM_THREADS": "3"},
    "float64": {},
}
LOST_DB = 1.0


def show_elsewhere(setup: Setup) -> None:
    stock = [setup.model.compress(x) for x in setup.kodak]
    sent = {
        "stock": [{"strings": each["strings"], "shape": list(each["shape"])} for each in stock],
        "ours": setup.codec().compress(setup.kodak),
        "state": setup.model.state_dict(),
    }
    torch.save(sent, setup.folder / "sent.pt")
    here = np.array(receive(setup, "the sender"))

    def row(name: str) -> tuple[object, ...]:
        there = np.array(in_new_process(setup, name, RECEIVERS[name]))
        return name, *(here - there > LOST_DB).sum(1)

    title = f"Images of {len(setup.kodak)} that another receiver loses"
    print_table(title, ("Receiver", "Stock", "Ours"), map(row, RECEIVERS))


def receive(setup: Setup, name: str) -> list[list[float]]:
    """Return the PSNR of each of the stock model's images, and of each of ours."""
    sent = torch.load(setup.folder / "sent.pt", weights_only=True)
    dtype = torch.float64 if name == "float64" else torch.float32
    codec = setup.codec().to(dtype)
    setup.model.load_state_dict(sent["state"])
    model = setup.model.to(dtype)
    torch.backends.mkldnn.enabled = name != "oneDNN off"

    def ours(file: bytes) -> Any:
        try:
            return codec.decompress([file])
        except gibq.PacketError:
            return torch.zeros(1)

    def theirs(each: dict[str, Any]) -> Any:
        with model.g_s.register_forward_pre_hook(lambda layer, args: args[0].to(dtype)):
            return model.decompress(**each)["x_hat"].nan_to_num()

    decoded = (map(theirs, sent["stock"]), map(ours, sent["ours"]))
    return [[psnr(new, old) for new, old in zip(part, setup.kodak, strict=True)] for part in decoded]


def in_new_process(setup: Setup, job: str, environment: dict[str, str] | None = None) -> Any:
    command = [sys.executable, "-m", "benchmarks.image_codec", *sys.argv[1:], "--job", job, "--keep", str(setup.folder)]
    result = subprocess.run(command, env=os.environ | (environment or {}), check=True, capture_output=True, text=True)
    return json.loads(result.stdout.splitlines()[-1])
