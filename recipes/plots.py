"""Draws quality against rate, without a display."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from torch_gibq._files import write_plot

_DPI = 120
_TITLE_COLUMNS = 90


def plot_rate_curves(
    path: Path,
    rows: Sequence[dict[str, Any]],
    key: str,
    axis_label: str,
    title: str,
    bound: tuple[Sequence[float], Sequence[float]] | None = None,
    rate_label: str = "Real bits per sample",
) -> None:
    """Draw each model's ``key`` against its ``bits``. A model without bits is a level line."""
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    for model in dict.fromkeys(row["model"] for row in rows):
        bits, errors = zip(*((row["bits"], row[key]) for row in rows if row["model"] == model), strict=True)
        if bits[0] is None:
            axes.axhline(errors[0], color="gray", linestyle=":", label=model)
        else:
            axes.plot(bits, errors, marker="o", label=model)
    if bound is not None:
        axes.plot(*bound, color="black", linestyle="--", linewidth=1, label="bound for any codec")
    axes.set(xlabel=rate_label, ylabel=axis_label)
    axes.set_xlim(0, 1.02 * axes.get_xlim()[1])
    axes.set_title(textwrap.fill(title, _TITLE_COLUMNS), fontsize="small")
    axes.grid(alpha=0.3)
    axes.legend()
    write_plot(path, figure, _DPI)
