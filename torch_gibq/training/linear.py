"""One call from data to a linear codec."""

import contextlib
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gibq._plain_checks import check_choice
from torch_gibq._ranks import from_first_rank
from torch_gibq._tensors import fitting_mode
from torch_gibq.errors import naming_errors
from torch_gibq.fitting.budget import in_samples
from torch_gibq.fitting.directions import OBJECTIVES
from torch_gibq.fitting.ridge import fit_ridge
from torch_gibq.fitting.summary import Data, Needs, Summary, summarize
from torch_gibq.fitting.warnings import rehearsing
from torch_gibq.layers.codec import TaskCodec, rereadable
from torch_gibq.layers.projection import GIBProjection
from torch_gibq.layers.quantizer import Quantizer, quantizer_named, quantizers_to_try
from torch_gibq.theory.readout import lmmse_readout
from torch_gibq.theory.whitening import whitener

_FAR_FROM_ZERO = 1 << 12
_ROWS_PER_HELD_OUT = 5
_MOST_HELD_OUT = 4096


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

    It warns if the codec is little better than a guess on held-out rows.

    Args:
        x, y, targets, distributed: As for a layer's ``fit``.
        bits: Mean packet length. A fixed-rate quantizer rounds it down to whole bytes.
        objective: ``"mse"`` for the least squared error in ``y``; ``"mi"`` for the most information about it.
        quantizer: ``"ecdq"``, ``"d4"``, ``"trellis"``, ``"block_vq"`` or ``"vmivq"``. ``"context"`` takes
            (sequences, frames, features), and predicts each frame from those before it. ``bits`` is then the length of
            one frame's packet in the codec's ``stream()``. ``"auto"`` tries the first four on held-out rows.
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
    check_choice("objective", objective, OBJECTIVES)
    kinds = list(map(quantizer_named, quantizers_to_try(quantizer, bits, {"cap": cap, **options})))
    x = rereadable(x, kinds[0])
    with naming_errors("TaskCodec"):
        needs = Needs(None, max(kind.summary_rows for kind in kinds), regression=True)
        summary = summarize(x, y, needs, dim=dim, distributed=distributed, targets=targets)
        if not summary.moments.has_target:
            raise ValueError("fitting needs targets. Pass y, or batches of (x, y).")
    moments = summary.moments
    plan = _Plan(bits, objective, latent_features, {"dim": dim, "cap": cap, **options})
    kind = kinds[0] if len(kinds) == 1 else from_first_rank(lambda: _best_kind(kinds, summary, plan), distributed)
    summary = _with_rows_for(kind, summary)
    codec = plan.build(kind, summary)
    codec.quantizer.warn_if_far_from(bits, summary.positions)
    deviation = moments.cov_y.diagonal().sqrt()
    device = x.device if isinstance(x, Tensor) else torch.device("cpu")
    if device.type != "mps" and ((moments.mean_y.abs() > _FAR_FROM_ZERO * deviation) & (deviation > 0)).any():
        codec.readout.double()  # float32 would lose the digits of such a target.
    return codec.fit_summary(summary, distributed, x).to(device).eval()


class _Plan(NamedTuple):
    bits: float
    objective: str
    latent_features: int | None
    options: dict[str, Any]

    def build(self, kind: type[Quantizer[Any]], summary: Summary) -> TaskCodec:
        """Return an unfitted codec for the data."""
        inputs, outputs = summary.moments.cov_xy.shape
        latent = min(inputs, outputs) if self.latent_features is None else self.latent_features
        options = {"rule": self.objective, "rows": len(summary.rows), "positions": summary.positions}
        with torch.device("cpu"):
            layer = kind.for_budget(latent, self.bits, **{**options, **kind.short_packet_options, **self.options})
            projection = GIBProjection(inputs, layer.num_features, objective=self.objective, dim=layer.dim)
            return TaskCodec(projection, layer, outputs)


@fitting_mode()
def _best_kind(kinds: list[type[Quantizer[Any]]], summary: Summary, plan: _Plan) -> type[Quantizer[Any]]:
    """Fit each kind without some rows. The best comes nearest to the unquantized prediction on those."""
    rest, held_out = _parted(summary)
    samples = in_samples(held_out, summary.positions)
    plan = plan._replace(options=plan.options | {"dim": -1})
    errors = {}
    with rehearsing():
        weight, bias = lmmse_readout(fit_ridge(summary, "TaskCodec").moments)
        expected = samples.double() @ weight.T + bias
        for kind in kinds:
            own = _with_rows_for(kind, rest)
            with contextlib.suppress(ValueError):  # The rows may be too few for it. The real fit reports other causes.
                codec = plan.build(kind, own)
                codec.readout.double()
                difference = codec.fit_summary(own).eval()(samples) - expected
                if plan.objective == "mi":  # Information does not depend on the scale of the target's directions.
                    difference = difference @ whitener(summary.moments.cov_y).T
                errors[kind] = float(difference.square().sum())
    return min(errors, key=errors.__getitem__, default=kinds[0])


def _parted(summary: Summary) -> tuple[Summary, Tensor]:
    """Return a summary to fit on, and rows that its quantizer will not see."""
    count = max(1, min(len(summary.rows) // _ROWS_PER_HELD_OUT, _MOST_HELD_OUT))
    examples = summary.examples
    if examples is None or len(examples) < len(summary.rows) or len(examples) < count + 2:
        return replace(summary, rows=summary.rows[count:], origin=None), summary.rows[:count]
    # So few rows would also be known to the projection.
    x, y = examples.tensor_split([summary.rows.shape[1]], 1)
    needs = Needs(None, len(x), regression=True)
    origin = torch.zeros_like(x[0])
    rest = summarize(x[count:], y[count:], needs, dim=-1, distributed=False, targets="values", origin=origin)
    return replace(rest, positions=summary.positions, origin=None), x[:count].float()


def _with_rows_for(kind: type[Quantizer[Any]], summary: Summary) -> Summary:
    return replace(summary, rows=summary.rows[: kind.summary_rows])
