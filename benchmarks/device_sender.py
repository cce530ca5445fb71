"""One sender in a process of its own, for ``benchmarks.device``. The runtime's process cannot import torch."""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks.memory import peak_megabytes


def runtime_sender(folder: Path) -> Callable[..., list[bytes]]:
    sys.modules["torch"] = None
    from torch_gibq.runtime import Sender

    return Sender(folder)


def torch_sender(folder: Path) -> Callable[..., list[bytes]]:
    import timm
    import torch

    import torch_gibq as gibq

    with torch.device("meta"):
        skeleton = timm.create_model("resnet18")
    sender = gibq.load(skeleton, folder / "sender.safetensors")
    return lambda image: sender(torch.from_numpy(image))


def main(kind: str, folder: Path) -> None:
    start = time.perf_counter()
    import numpy as np

    send = {"runtime": runtime_sender, "PyTorch": torch_sender}[kind](folder)
    packets = send(np.load(folder / "0.npy"))
    start_up = time.perf_counter() - start
    for index in range(1, len(list(folder.glob("*.npy")))):
        packets += send(np.load(folder / f"{index}.npy"))
    print(json.dumps({"start_up": start_up, "megabytes": peak_megabytes(), "packets": [p.hex() for p in packets]}))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
