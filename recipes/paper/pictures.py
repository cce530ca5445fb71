"""Draws the eight figures from their rows of numbers. None needs a display."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torch_gibq.theory.information import ACCOUNTINGS
from torch_gibq.theory.partition import PERMUTATIONS, normalized_second_moment

from .noise import LONG_PACKET_SAMPLES
from .store import Row

_REAL_BITS = "Real bits per sample"
_TASK_NMSE = "Task NMSE"
_ACTIVE = "Features sent"
_THEORY = {"color": "black", "linestyle": "--", "linewidth": 1}
# Markers differ in size and are hollow, so that curves that coincide all stay visible.
_STYLES: dict[str, dict[str, Any]] = {
    name: {"label": label, "color": color, "marker": marker, "markersize": size, "markerfacecolor": "none"}
    for name, label, color, marker, size in (
        ("ecdq", "ECDQ", "C0", "o", 6),
        ("d4", "D4", "C1", "s", 6),
        ("mi", "MI", "C0", "o", 10),
        ("mi_truncated", "MI on all features, truncated", "C4", "+", 7),
        ("gib", "GIB", "C1", "s", 5),
        ("reverse_waterfilling", "Reverse water-filling", "C2", "^", 6),
        ("entropy", "Entropy-proportional", "C3", "x", 6),
        ("interleaved", "Interleaved", "C0", "o", 6),
        ("contiguous", "Contiguous", "C1", "s", 6),
        ("random", "Random", "C2", "^", 6),
    )
}


def latent_error(figure: Figure, rows: list[Row]) -> None:
    error, gap = figure.subplots(1, 2)
    for name, dimension in (("ecdq", 1), ("d4", 4)):
        curve = _where(rows, quantizer=name)
        style = _STYLES[name]
        _line(error, curve, "bits", "latent_nmse", **style)
        _line(gap, curve, "bits", "gap_db", **style | {"label": f"{style['label']}, a packet per sample"})
        long_style = style | {"label": f"{style['label']}, {LONG_PACKET_SAMPLES} samples a packet", "linestyle": "-."}
        _line(gap, curve, "long_packet_bits", "long_packet_gap_db", **long_style | {"marker": "."})
        limit = 10 * math.log10(2 * math.pi * math.e * normalized_second_moment(dimension))
        gap.axhline(limit, color=style["color"], linestyle=":", label=f"{style['label']}, limit: {limit:.2f} dB")
    _line(error, curve, "bits", "bound_latent_nmse", label="Rate-distortion bound", **_THEORY)
    _line(
        error, curve, "bits", "equal_bits_latent_nmse", label="Bound with equal bits per feature", color="0.5", ls=":"
    )
    _finish(error, _REAL_BITS, "Latent NMSE", yscale="log").legend()
    _finish(gap, _REAL_BITS, "Gap to the bound (dB)", ylim=(0, None)).legend(ncols=2, fontsize="small")


def task_error(figure: Figure, rows: list[Row]) -> None:
    error, gain = figure.subplots(1, 2)
    for name in ("ecdq", "d4"):
        curve = _where(rows, quantizer=name)
        style = _STYLES[name]
        _line(error, curve, "bits", "nmse", **style | {"label": f"{style['label']}, measured", "linestyle": "none"})
        model = f"{style['label']}, additive-noise model"
        _line(error, curve, "bits", "additive_noise_nmse", label=model, color=style["color"], linewidth=1)
    _line(error, curve, "bits", "ideal_quantizer_nmse", label="Ideal quantizer", **_THEORY)
    _finish(error, _REAL_BITS, _TASK_NMSE).legend()

    ecdq = _where(rows, quantizer="ecdq")
    d4 = _where(rows, quantizer="d4")
    for key, line, label in (("nmse", "o", "Measured"), ("additive_noise_nmse", "-", "Additive-noise model")):
        gain.plot(_column(d4, "budget"), np.subtract(_column(ecdq, key), _column(d4, key)), f"k{line}", label=label)
    _finish(gain, "Budget (real bits per sample)", "Task NMSE of ECDQ minus that of D4").legend()


def rules_by_budget(figure: Figure, rows: list[Row]) -> None:
    panels = figure.subplots(2, 2, sharex="col", sharey="row", height_ratios=(2, 1))
    for (error, active), accounting in zip(panels.T, ACCOUNTINGS, strict=True):
        bits = "bits" if accounting == "real" else "nominal_bits"
        for rule in _distinct(rows, "rule"):
            curve = _where(rows, accounting=accounting, rule=rule)
            _line(error, curve, bits, "nmse", **_STYLES[rule])
            _line(active, curve, bits, "active_features", **_STYLES[rule])
        if accounting == "real":
            _line(error, curve, bits, "bound_nmse", label="Bound for any codec", **_THEORY)
        _finish(error, "", _TASK_NMSE, title=f"Budget in {accounting} bits").legend()
        _finish(active, f"{accounting.capitalize()} bits per sample", _ACTIVE)


def rules_by_latent_size(figure: Figure, rows: list[Row]) -> None:
    budgets = _distinct(rows, "budget")
    panels = figure.subplots(4, len(budgets), sharex=True, sharey="row", height_ratios=(3, 2, 3, 2), squeeze=False)
    for half, accounting in zip(np.split(panels, 2), ACCOUNTINGS, strict=True):
        for (error, active), budget in zip(half.T, budgets, strict=True):
            for rule in _distinct(rows, "rule"):
                curve = _where(rows, accounting=accounting, budget=budget, rule=rule)
                _line(error, curve, "latent_size", "nmse", **_STYLES[rule])
                _line(active, curve, "latent_size", "active_features", **_STYLES[rule])
            _finish(error, "", _TASK_NMSE, title=f"{budget} {accounting} bits").label_outer()
            _finish(active, "Latent size (features)", _ACTIVE).label_outer()
    figure.legend(*error.get_legend_handles_labels(), loc="outside lower center", ncols=4)


def bits_by_feature(figure: Figure, rows: list[Row]) -> None:
    panels = figure.subplots(2, 2, sharex=True)
    budgets = _distinct(rows, "budget")
    for pair, accounting in zip(panels, ACCOUNTINGS, strict=True):
        most = np.max(_column(_where(rows, accounting=accounting), "bits_by_feature"))
        for axes, rule in zip(pair, ("mi", "gib"), strict=True):
            bits = np.ma.masked_equal(_column(_where(rows, accounting=accounting, rule=rule), "bits_by_feature"), 0)
            mesh = axes.pcolormesh(1 + np.arange(bits.shape[1]), budgets, bits, vmin=0, vmax=most)
            axes.set(title=f"{_STYLES[rule]['label']} rule", yticks=budgets, ylabel=f"Budget ({accounting} bits)")
            axes.set_xlabel("Feature, most relevant first (white: not sent)")
            axes.label_outer()
        figure.colorbar(
            mesh, ax=pair, label="Nominal bits" if accounting == "nominal" else "Entropy of the index (bits)"
        )


def permutations_by_rate(figure: Figure, rows: list[Row]) -> None:
    labels = {"nominal_bits": "Nominal bits per sample", "bits": f"{_REAL_BITS} (whole bytes)"}
    for axes, (bits, label) in zip(figure.subplots(1, 2, sharey=True), labels.items(), strict=True):
        for permutation in PERMUTATIONS:
            _line(axes, _where(rows, permutation=permutation), bits, "nmse", **_STYLES[permutation])
        _finish(axes, label, _TASK_NMSE).legend()


def block_sizes(figure: Figure, rows: list[Row]) -> None:
    axes = figure.subplots()
    width = 0.8 / len(rows)
    for place, row in enumerate(rows):
        blocks = 1 + np.arange(len(row["block_sizes"]))
        style = _STYLES[row["permutation"]]
        offset = (place - (len(rows) - 1) / 2) * width
        axes.bar(blocks + offset, row["block_sizes"], width, label=style["label"], color=style["color"])
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Block", ylabel="Mean size (features)", xticks=blocks)
    figure.legend(loc="outside lower center", ncols=len(rows))


def linear_against_learned(figure: Figure, rows: list[Row]) -> None:
    for axes, data in zip(figure.subplots(1, 2), ("gaussian", "poses"), strict=True):
        for model, name, reference, line, marker in (
            ("gmi_vq", "GMI-VQ", "linear", "--", "s"),
            ("vmi_vq", "VMI-VQ", "network", "-", "o"),
        ):
            curves = _where(rows, data=data, model=model)
            sizes = _distinct(curves, "latent_size")
            for place, size in enumerate(sizes):
                label = f"{name}, {'all' if size == sizes[-1] else size} features"
                style = {"color": f"C{place}", "linestyle": line, "marker": marker, "markerfacecolor": "none"}
                _line(axes, _where(curves, latent_size=size), "bits", "nmse", label=label, **style)
            (level,) = _column(_where(rows, data=data, model=f"unquantized_{reference}"), "nmse")
            axes.axhline(level, color="black", linestyle=line, linewidth=1, label=f"Unquantized {reference}")
        _finish(axes, _REAL_BITS, _TASK_NMSE, title=data.capitalize(), ylim=(0, None))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")


def _where(rows: Sequence[Row], **values: Any) -> list[Row]:
    return [row for row in rows if values.items() <= row.items()]


def _column(rows: Sequence[Row], key: str) -> list[Any]:
    return [row[key] for row in rows]


def _distinct(rows: Sequence[Row], key: str) -> list[Any]:
    return list(dict.fromkeys(_column(rows, key)))


def _line(axes: Axes, rows: Sequence[Row], x: str, y: str, **style: Any) -> None:
    axes.plot(_column(rows, x), _column(rows, y), **style)


def _finish(axes: Axes, xlabel: str, ylabel: str, **properties: Any) -> Axes:
    axes.set(xlabel=xlabel, ylabel=ylabel, **properties)
    axes.grid(alpha=0.3)
    return axes
