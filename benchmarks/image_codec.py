"""A requantized image codec against the stock one: ``python -m benchmarks.image_codec MODEL KODAK IMAGES``.

``MODEL`` is a checkpoint of a ``ScaleHyperprior``, or a Python file whose ``trained()`` returns a model.
The part ``task`` needs a hyperprior.
``IMAGES`` is the folder of ``benchmarks.resnet_cut``. Even images calibrate, and odd ones test the task.
"""

import argparse
import copy
import json
import os
import runpy
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from compressai.models import MeanScaleHyperprior
from torch import Tensor
from torch.nn.functional import interpolate, kl_div
from torchvision.transforms.functional import center_crop

import torch_gibq as gibq
from benchmarks.memory import peak_megabytes
from benchmarks.timing import median_seconds, print_table
from torch_gibq.codecs.passes import Recorder
from torch_gibq.coding.side_information import write_unary
from torch_gibq.integrations.compressai import ImageCodec, requantize
from torch_gibq.recipes.codecs.models import read_model
from torch_gibq.recipes.codecs.pictures import psnr, read_image
from torch_gibq.recipes.images.classifier import Classifier

PARTS = ("bytes", "rates", "time", "elsewhere", "task")
RECEIVERS = {
    "oneDNN off": {},
    "ATEN_CPU_CAPABILITY=default": {"ATEN_CPU_CAPABILITY": "default", "ONEDNN_MAX_CPU_ISA": "SSE41"},
    "one thread": {"OMP_NUM_THREADS": "1"},
    "one batch": {},
    "float64": {},
}
TASK_IMAGES, TASK_SIDE = 250, 224
LOST_DB = 1.0
FINER_STEPS = (0.9, 0.75, 0.6, 0.45)
COARSER_STEPS = (1.1, 1.3, 1.6, 2.0)


def load_model(source: Path) -> Any:
    if source.suffix == ".py":
        return runpy.run_path(str(source))["trained"]()
    model = read_model("bmshj2018-hyperprior", str(source), None)
    model.update(force=True)
    return model


def stock_round_trip(model: Any, x: Tensor) -> tuple[int, Tensor]:
    sent = model.compress(x)
    return sum(len(strings[0]) for strings in sent["strings"]), model.decompress(**sent)["x_hat"]


def scaled_round_trip(model: Any, x: Tensor, step: float) -> tuple[int, Tensor]:
    """Plain rounding of the latent over a step, through the model's own coder."""
    y, has_means, conditional = model.g_a(x), isinstance(model, MeanScaleHyperprior), model.gaussian_conditional
    z = model.h_a(y if has_means else y.abs())
    side = model.entropy_bottleneck.compress(z)
    parameters = model.h_s(model.entropy_bottleneck.decompress(side, z.shape[2:]))
    scales, means = parameters.chunk(2, 1) if has_means else (parameters, 0)
    indexes = conditional.build_indexes(scales / step)
    strings = conditional.compress((y - means) / step, indexes)
    return len(side[0] + strings[0]), model.g_s(conditional.decompress(strings, indexes) * step + means).clamp(0, 1)


def round_trip(codec: ImageCodec, x: Tensor, **rate: Any) -> tuple[int, Any]:
    packets = codec.compress(x, **rate)
    return len(packets[0]), codec.decompress(packets)


def mean_point(send: Callable[[Tensor], tuple[int, Tensor]], images: Sequence[Tensor], score: Any = psnr) -> Any:
    return np.mean([(size, score(decoded, x)) for x in images for size, decoded in [send(x)]], 0)


def bytes_at(quality: float, points: Sequence[Any]) -> float:
    sizes, qualities = np.array(sorted(points, key=lambda point: point[1])).T
    return float(np.exp(np.interp(quality, qualities, np.log(sizes), np.nan, np.nan)))


def points_around(quality: float, codec: ImageCodec, images: Sequence[Tensor]) -> list[Any]:
    """Walk from a step of one towards a mean PSNR, until it is passed."""
    points = [mean_point(lambda x: round_trip(codec, x), images)]
    is_better = points[0][1] > quality
    for step in COARSER_STEPS if is_better else FINER_STEPS:
        points.append(mean_point(lambda x, s=step: round_trip(codec, x, step=s), images))
        if (points[-1][1] > quality) != is_better:
            break
    return points


def show_bytes(model: Any, codec: ImageCodec, kodak: list[Tensor], calibration: list[Tensor]) -> None:
    size, quality = mean_point(lambda x: stock_round_trip(model, x), kodak)
    rows = [("Stock", f"{size:.0f}", "")]
    codecs = {"Requantized": codec, "Without images": requantize(model, progress=False)}
    codecs["With states=1"] = requantize(model, calibration, states=1, progress=False)
    for name, each in codecs.items():
        points = points_around(quality, each, kodak)
        print(f"{name}:", ", ".join(f"{length:.0f} bytes at {decibels:.2f} dB" for length, decibels in points))
        rows.append((name, f"{bytes_at(quality, points):.0f}", f"{1 - bytes_at(quality, points) / size:.1%}"))
    print_table(f"At a mean PSNR of {quality:.2f} dB, interpolated between steps", ("Codec", "Bytes", "Saved"), rows)
    share = shift_bytes(codec, kodak) / mean_point(lambda x: round_trip(codec, x), kodak)[0]
    print(f"\nThe tolerance is {codec.quantizers[0].tolerance}, and its shifts take {share:.2%} of the bytes.")


def shift_bytes(codec: ImageCodec, images: Sequence[Tensor]) -> float:
    """Return the mean bytes that make an image's choice of tables safe."""
    total, quantizer = 0, codec.setting(0).quantizer
    for x in images:
        codec.send(recorder := Recorder(codec.setting(0)), x)
        for values, scales in recorder.residuals:
            shifts = quantizer.code.prior(quantizer.prediction(values, scales), []).choice
            total += len(write_unary(shifts[0].numpy()))
    return total / len(images)


def show_rates(model: Any, codec: ImageCodec, kodak: list[Tensor]) -> None:
    own = np.array([stock_round_trip(model, x)[0] for x in kodak])

    def row(share: float) -> tuple[object, ...]:
        packets = codec.compress(kodak, max_bytes=(limits := (share * own).astype(int)))
        filled = np.array(list(map(len, packets))) / limits
        quality = np.mean([psnr(new, old[0]) for new, old in zip(codec.decompress(packets), kodak, strict=True)])
        return share, f"{limits.mean():.0f}", f"{filled.mean():.2%}", f"{filled.max():.2%}", f"{quality:.2f}"

    header = ("Share of the stock bytes", "max_bytes", "Mean filled", "Most filled", "PSNR")
    print_table("One codec under a cap", header, map(row, (0.25, 0.5, 1, 2)))


def show_time(model: Any, codec: ImageCodec, kodak: list[Tensor], arguments: argparse.Namespace, saved: Path) -> None:
    def row(size: tuple[int, int]) -> tuple[object, ...]:
        x = enlarged(kodak, size)
        races = {"stock": lambda: stock_round_trip(model, x), "ours": lambda: round_trip(codec, x)}
        seconds, pixels = median_seconds(races, rounds=3 if size[0] > 2000 else 9), size[0] * size[1] / 1e6
        growth = in_new_process(arguments, saved, f"memory {size[0]} {size[1]}", {})
        times = (f"{1e3 * seconds['ours']:.0f}", f"{seconds['ours'] / seconds['stock']:.2f}")
        return size, *times, f"{1e3 * seconds['ours'] / pixels:.0f}", f"{growth / pixels:.0f}"

    header = ("Image", "Ours (ms)", "Over the stock model's time", "ms a megapixel", "MB a megapixel")
    print_table("Compress plus decompress", header, map(row, ((512, 768), (1088, 1920), (2176, 3840))))


def enlarged(kodak: list[Tensor], size: tuple[int, int]) -> Tensor:
    return kodak[0].repeat(1, 1, 5, 5)[..., : size[0], : size[1]].contiguous()


def show_elsewhere(model: Any, codec: ImageCodec, kodak: list[Tensor], arguments: Any, saved: Path) -> None:
    sent = [model.compress(x) for x in kodak]
    stock = [{"strings": each["strings"], "shape": list(each["shape"])} for each in sent]
    packets = codec.compress(kodak)
    qualities = [[psnr(model.decompress(**each)["x_hat"], x) for each, x in zip(stock, kodak, strict=True)]]
    qualities.append([psnr(new, old[0]) for new, old in zip(codec.decompress(packets), kodak, strict=True)])
    torch.save({"stock": stock, "ours": packets, "state": model.state_dict()}, saved.with_suffix(".pt"))

    def row(name: str) -> tuple[object, ...]:
        there = in_new_process(arguments, saved, name, RECEIVERS[name])
        return name, *(np.array(qualities) - np.array(there) > LOST_DB).sum(1)

    print_table(
        f"Images of {len(kodak)} that another receiver loses", ("Receiver", "Stock", "Ours"), map(row, RECEIVERS)
    )


def in_new_process(arguments: argparse.Namespace, saved: Path, job: str, environment: dict[str, str]) -> Any:
    paths = map(str, (arguments.model, arguments.kodak, arguments.images))
    command = [sys.executable, "-m", "benchmarks.image_codec", *paths, "--job", job, "--saved", str(saved)]
    result = subprocess.run(command, env=os.environ | environment, check=True, capture_output=True, text=True)
    return json.loads(result.stdout.splitlines()[-1])


def run_job(job: str, model: Any, kodak: list[Tensor], saved: Path) -> Any:
    """Be the other receiver, or measure the memory that one image takes."""
    codec = gibq.load(model, saved)
    if job.startswith("memory"):
        x = enlarged(kodak, (int(job.split()[1]), int(job.split()[2])))
        round_trip(codec, x[..., :64, :64])
        Path("/proc/self/clear_refs").write_text("5")  # This resets the peak to the present size.
        before = peak_megabytes()
        round_trip(codec, x)
        return peak_megabytes() - before
    sent = torch.load(saved.with_suffix(".pt"), weights_only=True)
    model.load_state_dict(sent["state"])
    torch.backends.mkldnn.enabled = job != "oneDNN off"
    if job == "float64":
        model, codec = model.double(), codec.double()
    ours = codec.decompress(sent["ours"]) if job == "one batch" else [codec.decompress([p])[0] for p in sent["ours"]]
    copies = 2 if job == "one batch" else 1
    stock = (
        model.decompress([copies * strings for strings in each["strings"]], each["shape"])["x_hat"][0]
        for each in sent["stock"]
    )
    return [[psnr(new.nan_to_num(), old[0]) for new, old in zip(part, kodak, strict=True)] for part in (stock, ours)]


def show_task(model: Any, paths: list[Path]) -> None:
    def squares(chosen: Sequence[Path]) -> list[Tensor]:
        images = (read_image(path)[None] / 255 for path in chosen)
        crops = (center_crop(x, [min(x.shape[2:])]) for x in images)
        return [interpolate(x, TASK_SIDE, mode="bilinear", antialias=True) for x in crops]

    network = Classifier("timm/resnet18.a1_in1k", "pretrained").on_pixels()
    calibration, test = squares(paths[::2][::5]), squares(paths[1::2][:: 500 // TASK_IMAGES])
    original = {id(x): network(x).log_softmax(1) for x in test}

    def divergence(decoded: Tensor, x: Tensor) -> float:
        return float(kl_div(network(decoded).log_softmax(1), original[id(x)], reduction="sum", log_target=True))

    def padded_round_trip(x: Tensor, step: float) -> tuple[int, Tensor]:
        size, decoded = scaled_round_trip(model, plain.geometry.padded(x), step)
        return size, decoded[..., :TASK_SIDE, :TASK_SIDE]

    plain, tasked = (requantize(model, calibration, task, progress=False) for task in (None, network))
    rounding = [mean_point(lambda x, s=step: padded_round_trip(x, s), test, divergence) for step in (1, 1.5, 2.25)]
    steps = (0.8, 1.3, 2, 3.2)
    codecs = {
        "Requantized": (plain, steps),
        "task=, rounds=0": (copy.deepcopy(tasked).set_task(network, rounds=0), steps),
        "task=": (tasked, (1.8, 3.4, 6.4)),
    }
    curves = [
        [mean_point(lambda x, c=codec, s=step: round_trip(c, x, step=s), test, divergence) for step in steps]
        for codec, steps in codecs.values()
    ]
    rows = [
        (f"{kl:.3f}", f"{size:.0f}", *(f"{bytes_at(kl, c):.0f} ({1 - bytes_at(kl, c) / size:.1%})" for c in curves))
        for size, kl in rounding
    ]
    print_table("Bytes for ResNet-18 (saved)", ("KL divergence", "Rounding", *codecs), rows)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("model", "kodak", "images"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--job", help=argparse.SUPPRESS)
    parser.add_argument("--saved", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    model = load_model(arguments.model)
    kodak = [read_image(path)[None] / 255 for path in sorted(arguments.kodak.rglob("*.png"))]
    if arguments.job:
        print(json.dumps(run_job(arguments.job, model, kodak, arguments.saved)))
        return
    paths = sorted(arguments.images.glob("*.JPEG"))
    calibration = [read_image(path) for path in paths[::16]]
    codec = requantize(model, calibration, progress=False)
    with tempfile.TemporaryDirectory() as folder:
        gibq.save(codec, saved := Path(folder) / "codec.safetensors")
        shows = {
            "bytes": lambda: show_bytes(model, codec, kodak, calibration),
            "rates": lambda: show_rates(model, codec, kodak),
            "time": lambda: show_time(model, codec, kodak, arguments, saved),
            "elsewhere": lambda: show_elsewhere(model, codec, kodak, arguments, saved),
            "task": lambda: show_task(model, paths),
        }
        for part in arguments.only:
            shows[part]()


if __name__ == "__main__":
    main()
