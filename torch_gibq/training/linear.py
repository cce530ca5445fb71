"""One call from data to a linear codec."""

from typing import Any

import torch
from torch import Tensor

from torch_gibq._checks import check_amount, check_choice
from torch_gibq.errors import naming_errors
from torch_gibq.fitting.directions import OBJECTIVES
from torch_gibq.fitting.summary import Data, Needs, summarize
from torch_gibq.layers.codec import TaskCodec
from torch_gibq.layers.projection import GIBProjection
from torch_gibq.layers.quantizer import quantizer_named

_FAR_FROM_ZERO = 1 << 12


@torch.inference_mode(False)  # Parameters made in inference mode could never be trained.
def fit_codec(
    x: Data,
    y: Any = None,
    bits: float = 100,
    *,
    objective: str = "mse",
    quantizer: str = "ecdq",
    cap: bool = False,
    latent_features: int | None = None,
    dim: int = -1,
    targets: str = "auto",
    distributed: bool = True,
    **options: Any,
) -> TaskCodec:
    """Fit a linear codec that estimates ``y`` from packets about ``x``, and return it in eval mode.

    Args:
        x, y, targets, distributed: As for a layer's ``fit``.
        bits: Mean packet length. A fixed-rate quantizer rounds it down to whole bytes.
        objective: ``"mse"`` for the least squared error in ``y``; ``"mi"`` for the most information about it.
        quantizer: ``"ecdq"``, ``"d4"``, ``"trellis"``, ``"block_vq"`` or ``"vmivq"``.
        cap: Make ``bits`` a ceiling on every packet, which ``max_bytes`` can lower for each.
        latent_features: How many features to project on; by default all that can carry information.
        dim: Where the features lie.
        options: For the quantizer's constructor, such as ``rule`` or ``checksum``. Dither costs bits, so here
            it is off unless ``dither=True``. A trellis gets 128 ``states``.

    Example:
        >>> x = torch.randn(4000, 16)
        >>> codec = fit_codec(x, x[:, :4] + 0.1 * torch.randn(4000, 4), bits=16)
        >>> codec.decompress(codec.compress(x[:2])).shape
        torch.Size([2, 4])
    """
    check_amount("bits", bits)
    check_choice("objective", objective, OBJECTIVES)
    kind = quantizer_named(quantizer)
    with naming_errors("TaskCodec"):
        needs = Needs(None, kind.summary_rows, regression=True)
        summary = summarize(x, y, needs, dim=dim, distributed=distributed, targets=targets)
        if not summary.moments.has_target:
            raise ValueError("fitting needs targets. Pass y, or batches of (x, y).")
    moments = summary.moments
    inputs, outputs = moments.cov_xy.shape
    latent = min(inputs, outputs) if latent_features is None else latent_features
    plan = {"rule": objective, "rows": len(summary.rows), "positions": summary.positions, "dim": dim, "cap": cap}
    with torch.device("cpu"):
        layer = kind.for_budget(latent, bits, **{**plan, **kind.short_packet_options, **options})
        codec = TaskCodec(GIBProjection(inputs, layer.num_features, objective=objective, dim=dim), layer, outputs)
    layer.warn_if_far_from(bits, summary.positions)
    deviation = moments.cov_y.diagonal().sqrt()
    device = x.device if isinstance(x, Tensor) else torch.device("cpu")
    if device.type != "mps" and ((moments.mean_y.abs() > _FAR_FROM_ZERO * deviation) & (deviation > 0)).any():
        codec.readout.double()  # float32 would lose the digits of such a target.
    return codec.fit_summary(summary, distributed).to(device).eval()
