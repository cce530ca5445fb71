"""The files that one search passes through. A search takes long, so its figures are kept for other parts and runs."""

import json
import math
import time
from itertools import islice
from typing import NamedTuple

import numpy as np
from torch import Tensor

import torch_gibq as gibq
from torch_gibq.codecs.distortions import ms_ssim_loss
from torch_gibq.codecs.sender import JudgedSource, improvements
from torch_gibq.coding.files.regions import level_of
from torch_gibq.coding.files.sender import plain_file
from torch_gibq.recipes.codecs.pictures import psnr

from .setup import Setup

EFFORTS = (0, 2, 4, 8, 16, 32, 64, 128, 256, 512)


class Figures(NamedTuple):
    length: float
    psnr: float
    ms_ssim: float
    """In decibels."""
    seconds: float
    """The sender's processor time, summed over its threads."""


def mean_figures(setup: Setup, step: float, rounds: int) -> dict[int, Figures]:
    """Return the means over the test images for each effort up to ``rounds``."""
    efforts = [effort for effort in EFFORTS if effort <= rounds]
    codec = setup.codec()
    rows = []
    for index, x in enumerate(setup.kodak):
        path = setup.folder / f"search-{index * setup.arguments.every}-{step:g}.json"
        if not path.exists() or len(json.loads(path.read_text())) < len(efforts):
            path.write_text(json.dumps(searched(codec, x, step, efforts)))
        rows.append(json.loads(path.read_text())[: len(efforts)])
    return dict(zip(efforts, map(Figures._make, np.mean(rows, 0)), strict=True))


def quality_of(decoded: Tensor, x: Tensor) -> tuple[float, float]:
    """Return the PSNR and the MS-SSIM in decibels."""
    return psnr(decoded, x), -10 * math.log10(ms_ssim_loss(decoded, x))


def searched(codec: gibq.LatentCodec, x: Tensor, step: float, efforts: list[int]) -> list[Figures]:
    start = time.process_time()
    plain = plain_file(JudgedSource(codec, x), level_of(step), None)
    drafts = islice(improvements(plain, plain.length), efforts[-1] + 1)
    found = [(draft.packet, time.process_time() - start) for draft in drafts]
    figures = []
    for effort in efforts:
        packet, seconds = found[min(effort, len(found) - 1)]
        file = packet.write(codec.key(packet.coding))
        figures.append(Figures(len(file), *quality_of(codec.decompress([file]), x), seconds))
    return figures
