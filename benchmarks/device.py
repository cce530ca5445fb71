"""ResNet-18's exported halves against those in PyTorch: ``python -m benchmarks.device FOLDER``.

The images are those of ``benchmarks.resnet_cut``. Memory is read as Linux reports it.
"""

import argparse
import copy
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torch_gibq as gibq
from benchmarks.resnet_cut import Protocol
from benchmarks.timing import median_seconds, print_table
from torch_gibq import runtime

BYTES = 256
FILES = {"PyTorch": ["sender.safetensors"], "runtime": ["sender.onnx", "coder.safetensors"]}


def in_new_process(kind: str, folder: Path) -> dict[str, Any]:
    command = [sys.executable, "-m", "benchmarks.device_sender", kind, str(folder)]
    return json.loads(subprocess.run(command, check=True, capture_output=True, text=True).stdout)


def show(protocol: Protocol, folder: Path) -> None:
    model = copy.deepcopy(protocol.model)
    image = next(protocol.batches(protocol.test[:1]))
    data = protocol.batches(protocol.calibration)
    sender, receiver = gibq.split(gibq.insert(model, "layer3", data, 8 * BYTES, quantizer="trellis", progress=False))
    gibq.export(model, folder, image)
    for name, half in (("sender", sender), ("receiver", receiver)):
        gibq.save(half, folder / f"{name}.safetensors")
    sizes = {path.name: path.stat().st_size / 1e6 for path in sorted(folder.iterdir())}
    print_table("Files", ("File", "MB"), ((name, f"{size:.1f}") for name, size in sizes.items()))
    for index, picture in enumerate(protocol.test):
        np.save(folder / f"{index}.npy", next(protocol.batches([picture])).numpy())

    exported_sender = runtime.Sender(folder)
    exported_receiver = runtime.Receiver(folder)
    races = {"PyTorch": lambda: sender(image), "runtime": lambda: exported_sender(image.numpy())}
    seconds = median_seconds(races, rounds=31)

    def row(kind: str) -> tuple[object, ...]:
        report = in_new_process(kind, folder)
        packets = list(map(bytes.fromhex, report["packets"]))
        scores = protocol.score(packets, receiver)
        scores += protocol.score(packets, lambda part: torch.from_numpy(exported_receiver(part)))[1:]
        figures = sum(map(sizes.get, FILES[kind])), report["start_up"], report["megabytes"], 1e3 * seconds[kind]
        return kind, *(f"{figure:.1f}" for figure in figures), *scores

    header = ("Sender", "Files (MB)", "To the first packet (s)", "Peak memory (MB)", "An image (ms)", "Bytes")
    print_table("Senders", (*header, "Top-1, PyTorch receiver", "Top-1, runtime receiver"), map(row, FILES))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    with tempfile.TemporaryDirectory() as folder:
        show(Protocol(parser.parse_args().folder), Path(folder))


if __name__ == "__main__":
    main()
