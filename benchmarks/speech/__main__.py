"""A speech codec with our quantizer and with its own: ``python -m benchmarks.speech LYRA LIBRISPEECH``.

``LYRA`` is a Python file whose ``trained()`` returns Lyra, with an ``encoder``, a ``quantizer`` and a ``decoder``.
``LIBRISPEECH`` holds the folders ``librispeech_train-clean-100`` and ``librispeech_test-other``.
"""

import argparse
import json
import tempfile
from pathlib import Path

import torch

from . import files, live, speed, unusual
from .setup import Setup

PARTS = {
    "files": files.show_files,
    "live": live.show_live,
    "loss": live.show_loss,
    "caps": live.show_caps,
    "frame": speed.show_frame_time,
    "long": speed.show_long_files,
    "unusual": unusual.show_unusual,
}


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("model", "speech"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--clips", type=int, default=40, help="how many test")
    parser.add_argument("--music", type=Path, help="a sound file for the part 'unusual'")
    parser.add_argument("--plot", type=Path, help="where the part 'files' draws its plot")
    parser.add_argument("--keep", type=Path, help="a folder that keeps what was fitted between runs")
    parser.add_argument("--minutes", type=float, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = arguments.keep or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        setup = Setup(arguments, folder)
        if arguments.minutes:
            print(json.dumps(speed.measure_long_file(setup, arguments.minutes)))
            return
        for part in arguments.only:
            PARTS[part](setup)


if __name__ == "__main__":
    main()
