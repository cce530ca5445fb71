"""Whole clips as files, beside Lyra's own quantizer and Opus."""

import functools
import subprocess
from pathlib import Path

import numpy as np
import soundfile
from matplotlib.figure import Figure

from benchmarks.timing import print_table

from .setup import CLIP_SECONDS, FRAMES_PER_SECOND, RATE, Point, Setup, saving

STEPS = {0: (0.6, 0.8, 1.05, 1.4, 1.9), 8: (0.8, 1.1, 1.5, 2.1)}
OPUS_KBPS = (6, 7, 8, 10)
_OGG_PAGE_HEADER = 27
_OPUS_HEADER_PAGES = 2


def show_files(setup: Setup) -> None:
    codec = setup.codec()
    [quantizer] = codec.coders["context"].quantizers
    print(f"The fit chose states={quantizer.states} and the predictor {quantizer.predictor!r}.")
    curves = {"Lyra's own quantizer": setup.stock, "Opus": list(map(functools.partial(through_opus, setup), OPUS_KBPS))}
    for effort, steps in STEPS.items():
        sent = (codec.compress(setup.test, step, effort=effort) for step in steps)
        curves[f"Ours, effort={effort}"] = [
            setup.measured(bits_a_frame(map(len, each)), codec.decompress(each)) for each in sent
        ]
    for name, curve in curves.items():
        print(f"{name}:", "; ".join(map(str, curve)))
    ours = [name for name in curves if name.startswith("Ours")]
    rows = ((stock, *(saving(stock, curves[name]) for name in ours)) for stock in setup.stock)
    print_table("Bytes saved at Lyra's PESQ", ("Lyra: bits a frame, PESQ, STOI", *ours), rows)
    if setup.arguments.plot:
        plot(curves, len(setup.test), setup.arguments.plot)


def bits_a_frame(lengths: map) -> float:
    return 8 * float(np.mean(list(lengths))) / (CLIP_SECONDS * FRAMES_PER_SECOND)


def through_opus(setup: Setup, kbps: float) -> Point:
    """It needs opusenc and opusdec. Only the packets count, and not their Ogg container."""
    original, coded, decoded = (setup.folder / name for name in ("original.wav", "coded.opus", "decoded.wav"))
    files = []
    sounds = []
    for clip in setup.test:
        soundfile.write(original, clip[0].numpy(), RATE)
        subprocess.run(["opusenc", "--quiet", "--speech", "--bitrate", str(kbps), original, coded], check=True)
        subprocess.run(["opusdec", "--quiet", "--rate", str(RATE), coded, decoded], check=True)
        files.append(coded.read_bytes())
        sounds.append(soundfile.read(decoded, dtype="float32")[0][None])
    return setup.measured(bits_a_frame(map(opus_payload_bytes, files)), sounds)


def opus_payload_bytes(file: bytes) -> int:
    pages = []
    while file:
        table_end = _OGG_PAGE_HEADER + file[_OGG_PAGE_HEADER - 1]
        pages.append(sum(file[_OGG_PAGE_HEADER:table_end]))
        file = file[table_end + pages[-1] :]
    return sum(pages[_OPUS_HEADER_PAGES:])


def plot(curves: dict[str, list[Point]], clips: int, path: Path) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, field, label in zip(figure.subplots(1, 2), ("pesq", "stoi"), ("wideband PESQ", "STOI"), strict=True):
        for name, curve in reversed(curves.items()):
            kbps = [point.bits * FRAMES_PER_SECOND / 1000 for point in curve]
            axes.plot(kbps, [getattr(point, field) for point in curve], marker="o", label=name)
        axes.set(xlabel="kbit/s", ylabel=label)
        axes.grid(alpha=0.3)
    axes.legend()
    figure.suptitle(f"Lyra's networks on {clips} LibriSpeech clips of new speakers")
    figure.savefig(path, dpi=110)
