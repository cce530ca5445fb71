"""Bytes against quality: beside the stock model, under a cap, over generations, and beside standard formats."""

import io
import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from torch import Tensor

from benchmarks.timing import print_table
from torch_gibq.integrations.compressai import requantize
from torch_gibq.recipes.codecs.pictures import image_file, psnr, read_image

from .searches import mean_figures, quality_of
from .setup import RoundTrip, Setup, length_for, mean_point, through

GENERATIONS = 10
STEPS = (0.8, 1.15, 1.4, 2.4)
BD_EFFORTS = (0, 8)
QUALITIES = {"JPEG": (4, 7, 10, 14, 20, 28), "WebP": (0, 1, 4, 9, 18), "AVIF": (2, 9, 16, 23, 32)}


def show_exact(setup: Setup) -> None:
    codec = setup.codec(exact=True)
    files = codec.compress(setup.kodak)
    pairs = zip(codec.decompress(files), setup.kodak, strict=True)
    equal = sum(torch.equal(ours, setup.stock_round_trip(x)[1][0]) for ours, x in pairs)
    length = np.mean(list(map(len, files)))
    saved = 1 - length / setup.stock.length
    print(f"With exact=True: {length:.0f} bytes for {setup.stock.length:.0f}, {saved:.1%} fewer.")
    print(f"Of {len(files)} images, {equal} have the stock model's very pixels.")


def show_bytes(setup: Setup) -> None:
    codec = setup.codec()
    cases = {"Requantized": (codec, 0), "With effort=8": (codec, 8), "Without images": (requantize(setup.model), 0)}
    rows = [("Stock", f"{setup.stock.length:.0f}", "")]
    for name, (each, effort) in cases.items():
        length = length_for(setup.stock.quality, each, setup.kodak, effort=effort)
        rows.append((name, f"{length:.0f}", f"{1 - length / setup.stock.length:.1%}"))
    title = f"At a mean PSNR of {setup.stock.quality:.2f} dB, interpolated between steps"
    print_table(title, ("Codec", "Bytes", "Saved"), rows)


def show_caps(setup: Setup) -> None:
    codec = setup.codec()
    own = np.array([setup.stock_round_trip(x)[0] for x in setup.kodak])

    def row(share: float) -> tuple[object, ...]:
        limits = (share * own).astype(int)
        files = codec.compress(setup.kodak, max_bytes=limits)
        filled = np.array(list(map(len, files))) / limits
        quality = np.mean([psnr(new, old[0]) for new, old in zip(codec.decompress(files), setup.kodak, strict=True)])
        return share, f"{limits.mean():.0f}", f"{filled.mean():.2%}", f"{filled.max():.2%}", f"{quality:.2f}"

    header = ("Share of the stock bytes", "max_bytes", "Mean filled", "Most filled", "PSNR")
    print_table("One codec under a cap", header, map(row, (0.25, 0.5, 1, 2)))


def show_generations(setup: Setup) -> None:
    def row(name: str, round_trip: RoundTrip) -> tuple[str, str]:
        def again_and_again(x: Tensor) -> tuple[int, Tensor]:
            for _ in range(GENERATIONS):
                length, x = round_trip(x)
                x = (255 * x).round() / 255
            return length, x

        loss = mean_point(round_trip, setup.kodak).quality - mean_point(again_and_again, setup.kodak).quality
        return name, f"{loss:.2f}"

    cases = {"Stock": setup.stock_round_trip, "exact=True": through(setup.codec(exact=True))}
    print_table(f"What {GENERATIONS} generations lose", ("Codec", "dB"), map(row, cases, cases.values()))


def show_formats(setup: Setup) -> None:
    """Bjontegaard's rate difference of the mean curves, over the qualities that two curves share."""
    searches = [mean_figures(setup, step, BD_EFFORTS[-1]) for step in STEPS]
    ours = {f"effort={effort}": np.array([each[effort][:3] for each in searches]) for effort in BD_EFFORTS}
    theirs = {kind: [through_format(kind, quality) for quality in QUALITIES[kind]] for kind in QUALITIES}
    curves = ours | {kind: curve_of(trips, setup.kodak) for kind, trips in theirs.items()}
    for name, curve in curves.items():
        print(
            f"{name}:", "; ".join(f"{length:.0f} B, {first:.2f} and {second:.2f} dB" for length, first, second in curve)
        )
    rows = [
        (name, measure, *(f"{bd_rate(curves[name], curves[kind], column):+.1%}" for kind in theirs))
        for name in ours
        for column, measure in ((1, "PSNR"), (2, "MS-SSIM"))
    ]
    print_table("BD-rate against each format", ("Ours", "Measure", *theirs), rows)


def through_format(kind: str, quality: int) -> RoundTrip:
    def round_trip(x: Tensor) -> tuple[int, Tensor]:
        file = image_file((255 * x[0]).round().byte(), kind, quality=quality, optimize=True)
        return len(file), read_image(io.BytesIO(file))[None] / 255

    return round_trip


def curve_of(round_trips: Sequence[RoundTrip], images: Sequence[Tensor]) -> np.ndarray:
    """Return the mean length, PSNR and MS-SSIM in decibels for each setting."""

    def measured(round_trip: RoundTrip, x: Tensor) -> tuple[float, ...]:
        length, decoded = round_trip(x)
        return length, *quality_of(decoded, x)

    return np.mean([[measured(round_trip, x) for round_trip in round_trips] for x in images], 0)


def bd_rate(curve: np.ndarray, anchor: np.ndarray, column: int) -> float:
    low = max(curve[:, column].min(), anchor[:, column].min())
    high = min(curve[:, column].max(), anchor[:, column].max())
    if high <= low:
        return math.nan

    def mean_log_length(points: np.ndarray) -> float:
        points = points[points[:, column].argsort()]
        return PchipInterpolator(points[:, column], np.log(points[:, 0])).integrate(low, high) / (high - low)

    return math.expm1(mean_log_length(curve) - mean_log_length(anchor))
