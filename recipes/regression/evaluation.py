"""Measures a codec on held-out data, from the packets that it really sends."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gibq import TaskCodec, record
from torch_gibq.recipes.data import Split
from torch_gibq.recipes.metrics import nmse

from .network import TaskNetwork

_CHUNK_SAMPLES = 8192


@dataclass(frozen=True, eq=False)
class Result:
    """A model and its figures on the test split.

    Attributes:
        model: In eval mode, on the CPU.
        prediction: The targets as decoded from the packets.
        nmse: Of that prediction.
        bits: Mean packet length; ``None`` without a quantizer, like the rest.
        active_features: How many features are sent.
        codebook_usage: The share of the codes that the test split uses, if there is a codebook.
        validation_error: The NMSE on samples that were held out of its training, if any were.
    """

    model: torch.nn.Module
    prediction: Tensor
    nmse: float
    bits: float | None = None
    active_features: int | None = None
    codebook_usage: float | None = None
    validation_error: float | None = None


@torch.no_grad()
def evaluate(model: TaskCodec | TaskNetwork, test: Split) -> Result:
    """Send each test sample as a packet of its own, and measure what the receiver makes of it."""
    model.eval()
    quantizer = model.quantizer
    if quantizer is None:
        prediction = torch.cat([model(x) for x in test.x.split(_CHUNK_SAMPLES)])
        return Result(model, prediction, nmse(prediction, test.y))

    decoded = []
    total_bytes = 0
    hits = quantizer.count_codes(None)
    for frames in torch.arange(len(test)).split(_CHUNK_SAMPLES):
        packets = model.compress(test.x[frames], counter=frames)
        decoded.append(model.decompress(packets, counter=frames))
        total_bytes += sum(map(len, packets))
        if hits.numel():
            with record(model) as rec:
                model(test.x[frames])
            hits += quantizer.count_codes(rec.calls[0][1].symbols)
    prediction = torch.cat(decoded)
    return Result(
        model,
        prediction,
        nmse(prediction, test.y),
        8 * total_bytes / len(test),
        quantizer.active_features,
        int(hits.count_nonzero()) / hits.numel() if hits.numel() else None,
    )
