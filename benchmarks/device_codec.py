"""A codec with torch and without: ``python -m benchmarks.device_codec CODEC INPUTS [--model FILE] [--python PYTHON]``.

``CODEC`` is a saved codec, and ``INPUTS`` a folder of images or sounds. Each side runs in a new process.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import torch_gibq as gibq
from benchmarks.timing import print_table
from torch_gibq.recipes.codecs.opening import read_codec
from torch_gibq.recipes.codecs.pictures import read_pixels
from torch_gibq.recipes.codecs.sounds import read_sound
from torch_gibq.recipes.folders import is_named_like_a_sound, is_named_like_an_image, visible_files

WORKER = Path(__file__).with_name("device_codec_worker.py")
COLUMNS = {
    "start": ("To the first file (s)", ".1f"),
    "megabytes": ("Peak memory (MB)", ".0f"),
    "encode": ("Encoding a file (s)", ".3f"),
    "decode": ("Decoding it (s)", ".3f"),
    "bytes": ("Bytes", ".1f"),
    "agreement": ("Least agreement on the other's files (dB)", ".1f"),
}


def read_inputs(codec: gibq.LatentCodec, folder: Path) -> list[np.ndarray]:
    if codec.sample_rate is None:
        return [read_pixels(path) for path in visible_files(folder) if is_named_like_an_image(path)]
    paths = filter(is_named_like_a_sound, visible_files(folder))
    return [read_sound(path, codec.sample_rate, codec.max_pixels, print)[0] for path in paths]


def run_worker(python: str, job: str, *arguments: object) -> dict[str, float]:
    command = [python, WORKER, job, str(time.time()), *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("codec", type=Path)
    parser.add_argument("inputs", type=Path)
    parser.add_argument("--model", help="as for gibq encode")
    parser.add_argument("--python", default=sys.executable, help="that of an environment with the runtime alone")
    parser.add_argument("--most", type=int, default=24, help="how many inputs to code")
    arguments = parser.parse_args()
    codec = read_codec(arguments.model, str(arguments.codec), None)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        inputs = read_inputs(codec, arguments.inputs)[: arguments.most]
        for index, x in enumerate(inputs):
            np.save(folder / f"{index}.input.npy", x)
        gibq.export(codec, folder / "exported")
        sides = {
            "PyTorch": (sys.executable, arguments.codec, arguments.model or ""),
            "Runtime": (arguments.python, folder / "exported", ""),
        }
        figures = {name: run_worker(python, "own", folder, name, *rest) for name, (python, *rest) in sides.items()}
        for (name, (python, *rest)), other in zip(sides.items(), reversed(sides), strict=True):
            figures[name] |= run_worker(python, "other", folder, other, *rest)
    assert not figures["Runtime"]["has_torch"]
    rows = ((name, *(format(own[key], style) for key, (_, style) in COLUMNS.items())) for name, own in figures.items())
    print_table(f"{len(inputs)} inputs", ("Side", *(title for title, _ in COLUMNS.values())), rows)


if __name__ == "__main__":
    main()
