"""Codes the frames of a task over time, one packet a frame, beside coding each frame alone."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_gibq import TaskCodec, fit_codec
from torch_gibq.recipes.data import DataError, RegressionTask, Split
from torch_gibq.recipes.metrics import nmse

from .evaluation import Result, evaluate

OVER_TIME = "predicted over time"
ALONE = "each frame alone"


def compare_over_time(task: RegressionTask, bits: float, quantizer: str) -> Iterator[tuple[str, Result]]:
    """``quantizer`` codes the frames alone."""
    train = task.train
    batches = [(x[None], y[None]) for x, y in zip(_clips(train.x, train), _clips(train.y, train), strict=True)]
    yield OVER_TIME, streamed(fit_codec(batches, bits=bits, quantizer="context"), task.test)
    yield ALONE, evaluate(fit_codec(train.x, train.y, bits, quantizer=quantizer), task.test)


def streamed(codec: TaskCodec, test: Split) -> Result:
    """Send all clips side by side, and count the packets and the estimates of their real frames."""
    clips = _clips(test.x, test)
    padded = pad_sequence(list(clips), batch_first=True)
    is_real = torch.arange(padded.shape[1]) < torch.tensor(list(map(len, clips)))[:, None]
    up = codec.stream()
    down = codec.stream()
    lengths = []
    estimates = []
    for frame in padded.split(1, 1):
        packets = up.compress(frame)
        lengths.append(list(map(len, packets)))
        estimates.append(down.decompress(packets))
    prediction = torch.cat(estimates, 1)[is_real]
    bits = 8 * float(torch.tensor(lengths).T[is_real].double().mean())
    return Result(codec, prediction, nmse(prediction, test.y), bits)


def savings(rows: Sequence[dict[str, Any]], key: str) -> list[tuple[float, float]]:
    """Return each error of coding frames alone that prediction reaches too, with the share of bits that it saves."""
    errors, bits = np.array(sorted((row[key], row["bits"]) for row in rows if row["model"] == OVER_TIME)).T
    alone = [row for row in rows if row["model"] == ALONE and errors[0] <= row[key] <= errors[-1]]
    return [(row[key], 1 - float(np.interp(row[key], errors, bits)) / row["bits"]) for row in alone if row["bits"]]


def _clips(frames: Tensor, split: Split) -> Sequence[Tensor]:
    if split.starts is None:
        raise DataError(
            "These poses are not known to be frames in time. Sequences need Human3.6M, or motion capture with an "
            "array clip that numbers the clip of each frame."
        )
    return frames.tensor_split(split.starts.nonzero()[1:, 0].tolist())
