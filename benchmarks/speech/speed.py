"""The time of one frame beside Lyra's quantizer, and the time and memory of long files."""

import itertools
import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import torch_gibq as gibq
from benchmarks.memory import peak_megabytes
from benchmarks.timing import median_seconds, print_table

from .setup import BITS_PER_STAGE, RATE, STAGES, Setup

MINUTES = (1, 3, 10)


def show_frame_time(setup: Setup) -> None:
    frames = itertools.cycle(setup.latents[:1].split(1, 2))
    bits = BITS_PER_STAGE * STAGES[-1]
    setup.model.quantizer.stages = STAGES[-1]

    def both_ends(layer: gibq.ContextQuantizer) -> Callable[[], object]:
        up = layer.stream()
        down = layer.stream()
        return lambda: down.decompress(up.compress(next(frames)))

    races = {"Lyra": lambda: setup.model.quantizer(next(frames)), "At a mean rate": both_ends(setup.layer(bits))}
    seconds = median_seconds(races | {"Under a cap": both_ends(setup.layer(bits, cap=True))}, rounds=25)
    rows = ((name, f"{1e3 * each:.2f}", f"{each / seconds['Lyra']:.2f}") for name, each in seconds.items())
    print_table(f"One frame of {bits} bits through both ends", ("Quantizer", "ms", "Over Lyra's"), rows)


def show_long_files(setup: Setup) -> None:
    setup.codec()

    def row(minutes: int) -> list[object]:
        flags = ["--minutes", str(minutes), "--keep", str(setup.folder)]
        command = [sys.executable, "-m", "benchmarks.speech", *sys.argv[1:], *flags]
        output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        return [minutes, *(f"{figure:.3g}" for figure in json.loads(output.splitlines()[-1]))]

    header = ("Minutes", "Processor seconds a minute", "MB beyond the input", "kbit/s")
    print_table("Compress plus decompress of one file", header, map(row, MINUTES))


def measure_long_file(setup: Setup, minutes: float) -> list[float]:
    codec = setup.codec()
    length = int(60 * minutes * RATE)
    sound = setup.test.flatten().repeat(-(-length // setup.test.numel()))[:length]
    codec(sound[:RATE])
    Path("/proc/self/clear_refs").write_text("5")  # This resets the peak to the present size.
    before = peak_megabytes()
    start = time.process_time()
    [file] = codec.compress(sound)
    codec.decompress([file])
    return [(time.process_time() - start) / minutes, peak_megabytes() - before, 8 * len(file) / (60_000 * minutes)]
