"""``gibq link``: task quality against the signal-to-noise ratio, at a fixed number of channel uses."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal

import torch
from matplotlib.figure import Figure
from tqdm.auto import tqdm

from torch_gibq import Moments
from torch_gibq._files import write_plot
from torch_gibq._plain_checks import check_count
from torch_gibq.recipes.data import gaussian_model, load_covariances, load_poses, sample_gaussian
from torch_gibq.recipes.metrics import mpjpe, nmse
from torch_gibq.recipes.outputs import RESULTS, prepare_folder, write_json
from torch_gibq.recipes.tables import format_table
from torch_gibq.theory.information import task_distortion_bound

from .radio import LONGEST_POLAR_WORD, Channel, Code, Radio, frame_sizes, seed_channel
from .schemes import Digital, Point, analog_estimate
from .sources import Source, regression_source

_USES = {"gaussian": 32, "pose": 32, "image": 1024}
_SAMPLES = {"gaussian": 2000, "pose": 2000, "image": 500}
_RATIOS = (0, 3, 6, 9, 12, 15, 18)
_MOST_BYTES = 1024
_MOST_USES = 1 << 14
_MOST_DB = 60
_PLOT = "link.png"
_COLUMNS = {
    "snr": ("SNR dB", "g"),
    "max_bytes": ("Bytes", "d"),
    "bits_per_symbol": ("Bits a symbol", "d"),
    "code_rate": ("Code rate", ".2f"),
    "lost": ("Lost", ".1%"),
}


def run(
    task: Literal["gaussian", "pose", "image"] = "gaussian",
    *,
    data: str | None = None,
    uses: int | None = None,
    snr: float | list[float] | None = None,
    fixed_snr: float | None = None,
    channel: Channel = "gaussian",
    code: Code | None = None,
    samples: int | None = None,
    model: str = "resnet18",
    weights: str = "pretrained",
    after: str = "layer3",
    seed: int = 0,
    out: str = "runs/link",
) -> None:
    """Send one fitted model's capped packets over a simulated radio link, at the rate that each ratio allows.

    Args:
        task: The problem of gibq synthetic, gibq pose or gibq image.
        data: As for that command. Images need it.
        uses: Complex channel symbols for each sample; by default 32, or 1024 for images.
        snr: One or more signal-to-noise ratios of a symbol, in dB; by default 0 to 18.
        fixed_snr: The ratio that the fixed rate is chosen for; by default the middle one.
        channel: Plain noise, or also fading that changes with each symbol.
        code: The 5G code; by default polar up to 136 uses, and ldpc beyond.
        samples: How many held-out samples to send; by default 2000, or 500 images.
        model: For images, as in gibq image.
        weights: Likewise.
        after: Likewise, one layer.
        seed: Of the choice of samples and of the channel.
        out: The output folder.
    """
    settings = dict(locals())
    folder = Path(out).expanduser()
    uses = _USES[task] if uses is None else uses
    samples = _SAMPLES[task] if samples is None else samples
    snr = list(_RATIOS) if snr is None else snr
    ratios = sorted(set(snr)) if isinstance(snr, list) else [snr]
    check_count("uses", uses, most=_MOST_USES)
    check_count("samples", samples, 2)
    check_count("seed", seed, 0, most=2**32 - 1)
    if not ratios or not all(abs(ratio) <= _MOST_DB for ratio in (*ratios, fixed_snr or 0)):
        raise ValueError(f"snr and fixed_snr need values from -{_MOST_DB} to {_MOST_DB} dB.")
    fixed_snr = ratios[len(ratios) // 2] if fixed_snr is None else fixed_snr
    seed_channel(seed)
    radio = Radio(uses, code or ("polar" if 8 * uses <= LONGEST_POLAR_WORD else "ldpc"), channel)
    if not (sizes := frame_sizes(radio, max(ratios[-1], fixed_snr), _MOST_BYTES)):
        raise ValueError(
            f"no {radio.code} frame of {uses} uses works at {ratios[-1]} dB. Change --uses, --snr or --code."
        )
    prepare_folder(folder, [RESULTS, _PLOT])

    torch.manual_seed(seed)
    points = []
    if task == "gaussian":
        known = gaussian_model() if data is None else load_covariances(data)
        source = regression_source(
            sample_gaussian(known, num_test=samples, seed=seed), sizes[-1], samples, "NMSE", nmse
        )
        moments = Moments.from_covariances(known.cov_x, known.cov_y, known.cov_xy)
        points = [Point("bound", ratio, task_distortion_bound(moments, radio.capacity(ratio))) for ratio in ratios]
    elif task == "pose":
        source = regression_source(load_poses(data), sizes[-1], samples, "MPJPE (mm)", mpjpe)
    elif data is None:
        raise ValueError("gibq link image needs --data with a folder of images.")
    else:
        from torch_gibq.recipes.images.classifier import Classifier

        from .images import image_source

        source = image_source(data, Classifier(model, weights), after, sizes[-1], samples, seed)
    points[:0] = _measure(source, radio, ratios, fixed_snr, sizes[-1])

    schemes = list(dict.fromkeys(point.scheme for point in points))
    points.sort(key=lambda point: schemes.index(point.scheme))
    title = f"{source.description}. {uses} uses of a {channel.title()} channel, {radio.code} code."
    rows = [{"model": point.scheme, **point._asdict()} for point in points]
    print(f"{title}\n{format_table(rows, _COLUMNS | {'error': (source.error_name, '.4g')})}")
    report = {"data": title, "settings": settings, "error": source.error_name, "results": [p._asdict() for p in points]}
    write_json(folder / RESULTS, report)
    _plot(points, title, source.error_name, folder / _PLOT)
    print(f"Wrote results.json and link.png to {folder}")


@torch.no_grad()
def _measure(source: Source, radio: Radio, ratios: Sequence[float], fixed_snr: float, most: int) -> Iterator[Point]:
    ours = Digital(source.codec, radio, most)
    others = {name: Digital(codec, radio, most) for name, codec in source.others.items()}
    fixed = ours.best_size(fixed_snr)
    for snr in tqdm(ratios, "sending", leave=False, disable=None):
        yield ours.measure("ours", snr, ours.best_size(snr))
        yield ours.measure("fixed rate", snr, fixed)
        yield Point("analog", snr, source.projection.error(analog_estimate(source.projection, radio, snr)))
        yield from (other.measure(name, snr, other.best_size(snr)) for name, other in others.items())


def _plot(points: Sequence[Point], title: str, error_name: str, path: Path) -> None:
    figure = Figure(figsize=(5.5, 4), layout="constrained")
    axes = figure.subplots()
    for scheme in dict.fromkeys(point.scheme for point in points):
        curve = [(point.snr, point.error) for point in points if point.scheme == scheme and math.isfinite(point.error)]
        axes.plot(
            *zip(*curve, strict=True), {"ours": "o-", "bound": "k--"}.get(scheme, "s:"), markersize=4, label=scheme
        )
    axes.set(xlabel="Signal-to-noise ratio (dB)", ylabel=error_name)
    axes.set_title(textwrap.fill(title, 75), fontsize="small")
    axes.grid(alpha=0.3)
    axes.legend()
    write_plot(path, figure, dpi=100)
