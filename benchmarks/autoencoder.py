"""An autoencoder as a codec, against storing its latents: ``python -m benchmarks.autoencoder MODEL KODAK IMAGES``.

``MODEL`` is a Python file whose ``trained()`` returns a model with an ``encoder`` and a ``decoder`` for images.
"""

import argparse
import functools
import lzma
import runpy
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_gibq as gibq
from benchmarks.image_codec.setup import RoundTrip, mean_point, read_kodak, read_photos, through
from benchmarks.timing import print_table

CORNER = 128
SIDE = 192
RATES = (0.65, 1.25)
"""In bits a pixel. The codec is fitted for the first."""
ROUNDING_STEPS = (1.5, 1.0, 0.5)


def as_float16(model: Any, x: Tensor) -> tuple[int, Tensor]:
    latent = model.encoder(x).half()
    return latent.nbytes, model.decoder(latent.float()).clamp(0, 1)


def as_int8_under_xz(model: Any, step: float, x: Tensor) -> tuple[int, Tensor]:
    symbols = (model.encoder(x) / step).round().clamp(-128, 127)
    file = lzma.compress(symbols.numpy().astype(np.int8).tobytes(), preset=9)
    return len(file), model.decoder(symbols * step).clamp(0, 1)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("model", "kodak", "images"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--photos", type=int, default=128, help="how many calibrate")
    arguments = parser.parse_args()
    model = runpy.run_path(str(arguments.model))["trained"]()
    crops = [x[..., CORNER : CORNER + SIDE, CORNER : CORNER + SIDE] for x in read_kodak(arguments.kodak)[1::4]]
    pixels_per_position = SIDE**2 / model.encoder(crops[0])[0, 0].numel()
    photos = read_photos(sorted(arguments.images.glob("*.JPEG")), arguments.photos)
    start = time.perf_counter()
    codec = gibq.fit_latent_codec(model.encoder, model.decoder, photos, RATES[0] * pixels_per_position)
    print(f"The fit took {time.perf_counter() - start:.0f} s.")

    cases: dict[str, RoundTrip] = {"float16": functools.partial(as_float16, model)}
    cases |= {
        f"int8 under xz, step {step}": functools.partial(as_int8_under_xz, model, step) for step in ROUNDING_STEPS
    }
    for effort in (0, 8):
        cases[f"Ours, step 1, effort {effort}"] = through(codec, effort=effort)
        for rate in RATES:
            cases[f"Ours, max_bytes, effort {effort} ({rate})"] = through(
                codec, max_bytes=int(rate * SIDE**2 / 8), effort=effort
            )
    points = ((name, mean_point(round_trip, crops)) for name, round_trip in cases.items())
    rows = ((name, f"{8 * length / SIDE**2:.3f}", f"{quality:.2f}") for name, (length, quality) in points)
    print_table(f"{len(crops)} crops of {SIDE} pixels", ("Files", "Bits a pixel", "PSNR"), rows)


if __name__ == "__main__":
    main()
