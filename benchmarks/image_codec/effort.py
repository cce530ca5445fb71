"""What the search through the decoder saves, against the sender's time."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.timing import print_table

from .searches import mean_figures
from .setup import Setup

MOST_FINE_EFFORT = 8


def show_effort(setup: Setup) -> None:
    """Savings are read off the line through two steps. Beyond an effort of 8, that line keeps its slope.

    So the finer step should pass the stock PSNR without effort, and the coarser one come near it with the most.
    """
    fine_step, coarse_step = setup.arguments.steps
    fine = mean_figures(setup, fine_step, min(MOST_FINE_EFFORT, setup.arguments.rounds))
    rows = []
    for effort, coarse in mean_figures(setup, coarse_step, setup.arguments.rounds).items():
        finer = fine[min(effort, max(fine))]
        if effort in fine:
            slope = np.log(finer.length / coarse.length) / (finer.psnr - coarse.psnr)
        saved = 1 - coarse.length * np.exp(slope * (setup.stock.quality - coarse.psnr)) / setup.stock.length
        if finer.psnr < setup.stock.quality:  # A line would flatter the codec out there.
            saved = np.nan
        rows.append((effort, coarse.seconds, coarse.length, coarse.psnr, saved))
    header = ("Effort", "Seconds an image", f"Bytes at step {coarse_step}", "PSNR", "Saved at the stock PSNR")
    formats = ("d", ".1f", ".0f", ".3f", ".1%")
    title = f"The stock model has {setup.stock.length:.0f} bytes at {setup.stock.quality:.3f} dB"
    print_table(title, header, (tuple(map(format, row, formats)) for row in rows))
    if setup.arguments.plot:
        plot(rows, len(setup.kodak), setup.arguments.plot)


def plot(rows: Sequence[tuple[float, ...]], images: int, path: Path) -> None:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.semilogx([row[1] for row in rows], [100 * row[-1] for row in rows], marker="o")
    for effort, seconds, *_, saved in rows:
        axes.annotate(str(effort), (seconds, 100 * saved), (3, -12), textcoords="offset points")
    axes.set(xlabel="sender's processor seconds an image", ylabel="% fewer bytes at the stock PSNR")
    axes.set_title(f"Saving by effort, on {images} Kodak images")
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=120)
