"""What the search through the decoder saves, against the sender's time."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.timing import print_table

from .searches import EFFORTS, Figures, mean_figures
from .setup import Point, Setup, length_at

MOST_FINE_EFFORT = 64


def show_effort(setup: Setup) -> None:
    coarse_step = max(setup.arguments.steps)
    efforts = [effort for effort in EFFORTS if effort <= setup.arguments.rounds]
    rows: list[tuple[float, ...]] = []
    for effort in reversed(efforts):  # The longest search passes through the files of all others.
        coarse = figures_at(setup, coarse_step, effort)
        saved = 1 - length_at_stock_quality(setup, effort) / setup.stock.length
        rows.insert(0, (effort, coarse.seconds, coarse.length, coarse.psnr, saved))
    header = ("Effort", "Seconds an image", f"Bytes at step {coarse_step}", "PSNR", "Saved at the stock PSNR")
    formats = ("d", ".1f", ".0f", ".3f", ".1%")
    title = f"The stock model has {setup.stock.length:.0f} bytes at {setup.stock.quality:.3f} dB"
    print_table(title, header, (tuple(map(format, row, formats)) for row in rows))
    if setup.arguments.plot:
        plot(rows, len(setup.kodak), setup.arguments.plot)


def figures_at(setup: Setup, step: float, effort: int) -> Figures:
    return mean_figures(setup, step, effort)[effort]


def length_at_stock_quality(setup: Setup, effort: int) -> float:
    """Interpolate between steps. Beyond ``MOST_FINE_EFFORT``, all are taken to gain what the coarsest does."""
    steps = sorted(setup.arguments.steps, reverse=True)
    shared_effort = min(effort, MOST_FINE_EFFORT)
    searched = figures_at(setup, steps[0], effort)
    shared = figures_at(setup, steps[0], shared_effort)
    gain = searched.psnr - shared.psnr
    growth = searched.length / shared.length
    points = []
    for step in steps:
        figures = figures_at(setup, step, shared_effort)
        points.append(Point(growth * figures.length, figures.psnr + gain))
        if points[-1].quality >= setup.stock.quality:
            break
    return length_at(setup.stock.quality, points)


def plot(rows: Sequence[tuple[float, ...]], images: int, path: Path) -> None:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.semilogx([row[1] for row in rows], [100 * row[-1] for row in rows], marker="o")
    for effort, seconds, *_, saved in rows:
        axes.annotate(str(effort), (seconds, 100 * saved), (3, -12), textcoords="offset points")
    axes.set(xlabel="sender's processor seconds an image", ylabel="% fewer bytes at the stock PSNR")
    axes.set_title(f"Saving by effort, on {images} Kodak images")
    axes.margins(0.08)
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=120)
