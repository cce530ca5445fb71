"""What the search through the decoder saves, against the sender's time."""

import time
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

import torch_gibq as gibq
from benchmarks.timing import print_table
from torch_gibq.codecs.drafts import Source
from torch_gibq.codecs.regions import level_of
from torch_gibq.codecs.sender import improvements, plain_file
from torch_gibq.recipes.codecs.pictures import psnr

from .setup import Setup

EFFORTS = (0, 1, 2, 4, 8, 16, 32, 48, 64, 128, 256, 512)
MOST_FINE_EFFORT = 8


def show_effort(setup: Setup) -> None:
    """Savings are read off the line through two steps. Beyond an effort of 8, that line keeps its slope.

    So the finer step should pass the stock PSNR without effort, and the coarser one come near it with the most.
    """
    fine_step, coarse_step = setup.arguments.steps
    codec = setup.codec()
    efforts = [effort for effort in EFFORTS if effort <= setup.arguments.rounds]
    short = [effort for effort in efforts if effort <= MOST_FINE_EFFORT]
    fine = np.mean([progress(codec, x, fine_step, short) for x in setup.kodak], 0)
    coarse = np.mean([progress(codec, x, coarse_step, efforts) for x in setup.kodak], 0)
    rows = []
    for index, (length, quality, seconds) in enumerate(coarse):
        if index < len(fine):
            slope = np.log(fine[index, 0] / length) / (fine[index, 1] - quality)
        saved = 1 - length * np.exp(slope * (setup.stock.quality - quality)) / setup.stock.length
        if fine[min(index, len(fine) - 1), 1] < setup.stock.quality:  # A line would flatter the codec out there.
            saved = np.nan
        rows.append((efforts[index], seconds, length, quality, saved))
    header = ("Effort", "Seconds an image", f"Bytes at step {coarse_step}", "PSNR", "Saved at the stock PSNR")
    formats = ("d", ".1f", ".0f", ".3f", ".1%")
    title = f"The stock model has {setup.stock.length:.0f} bytes at {setup.stock.quality:.3f} dB"
    print_table(title, header, (tuple(map(format, row, formats)) for row in rows))
    if setup.arguments.plot:
        plot(rows, len(setup.kodak), setup.arguments.plot)


def progress(codec: gibq.LatentCodec, x: Tensor, step: float, efforts: Sequence[int]) -> list[tuple[float, ...]]:
    """One search passes through the file of every lower effort. Return their lengths, PSNRs and seconds."""
    start = time.perf_counter()
    plain = plain_file(Source(codec, x), level_of(step), None)
    files = improvements(plain, plain.length)
    found = [(draft.packet, time.perf_counter() - start) for draft in islice(files, efforts[-1] + 1)]
    results = []
    for effort in efforts:
        packet, seconds = found[min(effort, len(found) - 1)]
        file = packet.write(codec.key(packet.coding))
        results.append((len(file), psnr(codec.decompress([file]), x), seconds))
    return results


def plot(rows: Sequence[tuple[float, ...]], images: int, path: Path) -> None:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.semilogx([row[1] for row in rows], [100 * row[-1] for row in rows], marker="o")
    for effort, seconds, *_, saved in rows:
        axes.annotate(str(effort), (seconds, 100 * saved), (3, -12), textcoords="offset points")
    axes.set(xlabel="sender's seconds an image", ylabel="% fewer bytes at the stock PSNR")
    axes.set_title(f"Saving by effort, on {images} Kodak images")
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=120)
