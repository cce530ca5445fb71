"""A requantized image codec against the stock one: ``python -m benchmarks.image_codec MODEL KODAK IMAGES``.

``MODEL`` is a checkpoint of a ``ScaleHyperprior``, or a Python file whose ``trained()`` returns a model.
``IMAGES`` is the folder of ``benchmarks.resnet_cut``. Even images calibrate, and odd ones test the task.
"""

import argparse
import json
import tempfile
from pathlib import Path

import torch

from . import effort, receivers, savings, speed, task, unusual
from .setup import Setup

PARTS = {
    "exact": savings.show_exact,
    "bytes": savings.show_bytes,
    "caps": savings.show_caps,
    "generations": savings.show_generations,
    "formats": savings.show_formats,
    "effort": effort.show_effort,
    "time": speed.show_time,
    "round": speed.show_round,
    "elsewhere": receivers.show_elsewhere,
    "unusual": unusual.show_unusual,
    "task": task.show_task,
}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("model", "kodak", "images"):
        parser.add_argument(name, type=Path)
    usual = [part for part in PARTS if part != "task"]
    parser.add_argument("--only", nargs="+", choices=PARTS, default=usual, help="the part 'task' needs a hyperprior")
    parser.add_argument("--weights", nargs="+", default=[], help="arguments for the model's trained()")
    parser.add_argument("--photos", type=int, default=500, help="how many calibrate")
    parser.add_argument("--every", type=int, default=1, help="test on every n-th image only")
    parser.add_argument("--rounds", type=int, default=16, help="the most effort of the part 'effort'")
    parser.add_argument(
        "--steps", type=float, nargs="+", default=(0.8, 1, 1.15, 1.4), help="those of the part 'effort'"
    )
    parser.add_argument("--plot", type=Path, help="where the part 'effort' draws its plot")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the codecs and the searches between runs")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    return parser.parse_args()


@torch.no_grad()
def main() -> None:
    arguments = parse_arguments()
    with tempfile.TemporaryDirectory() as temporary:
        folder = arguments.keep or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        setup = Setup(arguments, folder)
        if arguments.job is None:
            for part in arguments.only:
                PARTS[part](setup)
        elif arguments.job.startswith("cost"):
            print(json.dumps(speed.measure_cost(setup, *map(int, arguments.job.split()[1:]))))
        else:
            print(json.dumps(receivers.receive(setup, arguments.job)))


if __name__ == "__main__":
    main()
