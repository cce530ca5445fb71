"""The model, the clips and the measures that all parts share."""

import argparse
import functools
import runpy
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile
import torch
from pesq import pesq
from pystoi import stoi
from torch import Tensor

import torch_gibq as gibq

RATE = 16000
FRAMES_PER_SECOND = 50
CLIP_SECONDS = 4
STAGES = (16, 30, 46)
BITS_PER_STAGE = 4
FILE_KBPS = 4


class Point(NamedTuple):
    bits: float
    """For each frame of 20 ms."""
    pesq: float
    stoi: float

    def __str__(self) -> str:
        return f"{self.bits:.1f} bits, {self.pesq:.3f}, {self.stoi:.3f}"


class Setup:
    def __init__(self, arguments: argparse.Namespace, folder: Path) -> None:
        self.arguments = arguments
        self.folder = folder
        self.model = runpy.run_path(str(arguments.model))["trained"]().requires_grad_(False)
        whole = [
            x for x in read_clips(arguments.speech / "librispeech_test-other") if x.shape[2] >= CLIP_SECONDS * RATE
        ]
        chosen = np.linspace(0, len(whole) - 1, arguments.clips).round().astype(int)
        self.test = torch.cat([whole[index][..., : CLIP_SECONDS * RATE] for index in chosen])

    @functools.cached_property
    def training(self) -> list[Tensor]:
        return read_clips(self.arguments.speech / "librispeech_train-clean-100")

    @functools.cached_property
    def training_latents(self) -> list[Tensor]:
        return list(map(self.model.encoder, self.training))

    @functools.cached_property
    def latents(self) -> Tensor:
        return self.model.encoder(self.test)

    @functools.cached_property
    def stock(self) -> list[Point]:
        return [self.decoded(BITS_PER_STAGE * stages, self.stock_latents(stages)) for stages in STAGES]

    def stock_latents(self, stages: int) -> Tensor:
        self.model.quantizer.stages = stages
        return self.model.quantizer(self.latents)

    def decoded(self, bits: float, latents: Tensor) -> Point:
        return self.measured(bits, self.model.decoder(latents))

    def measured(self, bits: float, sounds: Any) -> Point:
        """Return the wideband PESQ and the STOI, as means over the clips."""
        pairs = [(old[0].numpy(), np.asarray(new[0])) for old, new in zip(self.test, sounds, strict=True)]
        scores = [(pesq(RATE, *pair, "wb"), stoi(*pair, RATE)) for pair in pairs]
        return Point(bits, *np.mean(scores, 0))

    def codec(self) -> gibq.LatentCodec:
        networks = (self.model.encoder, self.model.decoder)
        fit = functools.partial(gibq.fit_latent_codec, *networks, kbps=FILE_KBPS, sample_rate=RATE)
        return self._kept("codec", gibq.LatentCodec(*networks), lambda: fit(self.training))

    def layer(self, bits: float, cap: bool = False) -> gibq.ContextQuantizer:
        layer = gibq.ContextQuantizer(self.latents.shape[1], bits, causal=True, cap=cap, states=128, dim=1)
        return self._kept(f"layer-{bits}-{cap}", layer, lambda: layer.fit(self.training_latents))

    def _kept(self, name: str, blank: Any, fit: Callable[[], Any]) -> Any:
        path = self.folder / f"{name}.safetensors"
        if not path.exists():
            gibq.save(fit(), path)
        return gibq.load(blank, path)


def read_clips(folder: Path) -> list[Tensor]:
    return [
        torch.from_numpy(soundfile.read(path, dtype="float32")[0])[None, None]
        for path in sorted(folder.rglob("*.flac"))
    ]


def saving(stock: Point, curve: Sequence[Point]) -> str:
    """Return the share of the stock bits that a curve saves at the stock PESQ, by interpolating their logarithm."""
    bits, scores, _ = np.array(sorted(curve)).T
    scores = np.maximum.accumulate(scores)
    if not scores[0] <= stock.pesq <= scores[-1]:
        return f"over {1 - bits[0] / stock.bits:.1%}" if stock.pesq < scores[0] else "not reached"
    return f"{1 - np.exp(np.interp(stock.pesq, scores, np.log(bits))) / stock.bits:.1%}"
