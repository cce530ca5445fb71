"""What is sent over the link in the regression recipes: one capped linear codec."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

import torch_gibq as gibq
from torch_gibq.recipes.data import RegressionTask
from torch_gibq.running.samples import stretches_of
from torch_gibq.theory.readout import least_squares_readout

from .schemes import Codec, Projection

_TRIAL_SAMPLES = 2000


class Source(NamedTuple):
    description: str
    error_name: str
    codec: Codec
    projection: Projection
    others: dict[str, Codec]
    """Codecs to compare with, by name."""


def regression_source(
    task: RegressionTask, most_bytes: int, samples: int, error_name: str, error: Callable[[Tensor, Tensor], float]
) -> Source:
    def spread_out(count: int, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        rows = stretches_of(len(x), count, count)
        return x[rows], y[rows]

    x = task.train.x
    y = task.train.y
    codec = gibq.fit_codec(x, y, 8 * most_bytes, quantizer="trellis", cap=True).requires_grad_(False)
    parts = {"trial": spread_out(_TRIAL_SAMPLES, x, y), "test": spread_out(samples, task.test.x, task.test.y)}
    features = codec.projection(x)
    weight, bias = (part.float() for part in least_squares_readout(features, y))

    def send(part: str, max_bytes: int) -> list[bytes]:
        return codec.compress(parts[part][0], max_bytes=max_bytes)

    def error_of_packets(part: str, packets: Sequence[bytes | None]) -> float:
        return error(codec.decompress(packets), parts[part][1])

    def error_of_features(estimate: Tensor) -> float:
        return error(estimate @ weight.T + bias, parts["test"][1])

    projection = Projection(features, codec.projection(parts["test"][0]), error_of_features)
    return Source(task.description, error_name, Codec(send, error_of_packets), projection, {})
