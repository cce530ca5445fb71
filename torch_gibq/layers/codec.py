"""The paper's whole linear pipeline, from an input to bytes to an estimate of the target."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..theory.checks import check_amount, check_choice
from ..theory.moments import Moments
from ..theory.readout import least_squares_readout, lmmse_readout
from .block_vq import BlockVQ
from .catalogue import build_quantizer
from .precision import precise_linear
from .projection import OBJECTIVES, GIBProjection
from .quantizer import Counter, Quantizer
from .ranks import from_first_rank
from .summary import Data, Summary, summarize

_SAMPLE_ROWS = 1 << 15
_CODEBOOK_SAMPLE_ROWS = 1 << 17
_TRELLIS_STATES = 128


class TaskCodec(nn.Module):
    """A projection, a quantizer and a linear readout.

    ::

        x -> projection -> quantizer -> bytes -> quantizer -> readout -> estimate of y

    :func:`fit_codec` builds and fits one. Build it yourself to choose the parts, or to load a checkpoint. All
    parts can be trained further. For class labels, the output has a score for each class.

    Args:
        projection: The sender's linear map.
        quantizer: With as many features as the projection gives, on the same ``dim``.
        out_features: Size of the target, or the number of classes.
    """

    def __init__(self, projection: GIBProjection, quantizer: Quantizer, out_features: int) -> None:
        super().__init__()
        if (projection.out_features, projection.dim) != (quantizer.num_features, quantizer.dim):
            raise ValueError(
                f"TaskCodec: the projection gives {projection.out_features} features on dim {projection.dim}, but "
                f"the quantizer takes {quantizer.num_features} on dim {quantizer.dim}. Make them agree."
            )
        self.projection, self.quantizer = projection, quantizer
        self.readout = nn.utils.skip_init(
            nn.Linear, quantizer.num_features, out_features, device=projection.weight.device
        )
        nn.init.zeros_(self.readout.weight)
        nn.init.zeros_(self.readout.bias)

    def fit(self, x: Data, y: Any = None, *, distributed: bool = True) -> "TaskCodec":
        """Fit all three parts in one pass over the data, which are given as for a layer's ``fit``."""
        summary = _summarize(x, y, self.projection.in_features, self.projection.dim, _SAMPLE_ROWS, distributed)
        return self._fit_summary(summary, distributed)

    def forward(self, x: Tensor | np.ndarray, *, counter: Counter = 0) -> Tensor:
        """Estimate the target from quantized features; in eval mode, as the receiver would."""
        return self._read_out(self.quantizer(self._project(x), counter=counter))

    @torch.no_grad()
    def compress(self, x: Tensor | np.ndarray, *, counter: Counter = 0) -> list[bytes]:
        """Return one packet per sample."""
        return self.quantizer.compress(self._project(x), counter=counter)

    @torch.no_grad()
    def decompress(self, packets: Sequence[bytes], shape: Sequence[int] = (), *, counter: Counter = 0) -> Tensor:
        """Estimate the targets from packets. ``shape`` holds the position dimensions."""
        return self._read_out(self.quantizer.decompress(packets, shape, counter=counter, dtype=torch.float32))

    def _project(self, x: Tensor | np.ndarray) -> Tensor:
        x = torch.tensor(x, device=self.readout.weight.device) if isinstance(x, np.ndarray) else x
        is_half = isinstance(x, Tensor) and x.dtype in (torch.float16, torch.bfloat16)
        return self.projection(x.float() if is_half else x).float()

    def _read_out(self, values: Tensor) -> Tensor:
        estimate = precise_linear(values, self.readout.weight, self.readout.bias, self.projection.dim)
        return estimate.to(self.readout.weight.dtype)

    @torch.inference_mode(False)
    def _fit_summary(self, summary: Summary, distributed: bool) -> "TaskCodec":
        def fitted_copy() -> dict[str, Tensor]:
            draft = copy.deepcopy(self).to("cpu", torch.float32).eval()
            draft._fit_parts(summary)
            return draft.state_dict()

        self.load_state_dict(from_first_rank(fitted_copy, distributed))
        return self

    @torch.no_grad()
    def _fit_parts(self, summary: Summary) -> None:
        moments = summary.moments
        self.projection._fit_summary(summary)
        if len(moments.mean_y) != self.readout.out_features:
            raise ValueError(
                f"TaskCodec: expected {self.readout.out_features} targets, but y has {len(moments.mean_y)}."
            )
        weight = self.projection.weight.double()
        features = precise_linear(summary.rows, self.projection.weight, self.projection.bias, -1)
        projected = Moments.from_covariances(weight @ moments.cov_x @ weight.T, moments.cov_y, weight @ moments.cov_xy)
        if self.projection.objective == "mse" and isinstance(self.quantizer, BlockVQ):
            projected = Moments(diagonal=True)  # With a target it would aim for information, not for least error.
            projected.update(features.double())
        self.quantizer._fit_summary(Summary(projected, features, summary.positions))

        # Regressing the best linear estimate of y, rather than y, keeps the target's noise out of the readout.
        best_weight, best_bias = lmmse_readout(moments)
        estimates = summary.rows.double() @ best_weight.T + best_bias
        weight, bias = least_squares_readout(self.quantizer._round_rows(features), estimates)
        self.readout.weight.copy_(weight)
        self.readout.bias.copy_(bias)


@torch.inference_mode(False)  # Parameters made in inference mode could never be trained.
def fit_codec(
    x: Data,
    y: Any = None,
    bits: float = 100,
    *,
    objective: str = "mse",
    quantizer: str = "ecdq",
    latent_features: int | None = None,
    dim: int = -1,
    distributed: bool = True,
    **options: Any,
) -> TaskCodec:
    """Fit a linear codec that estimates ``y`` from packets about ``x``, and return it in eval mode.

    Args:
        x, y: The data, as for a layer's ``fit``.
        bits: Mean packet length. A fixed-rate quantizer rounds it down to whole bytes.
        objective: ``"mse"`` for the least squared error in ``y``; ``"mi"`` for the most information about it.
        quantizer: ``"ecdq"``, ``"d4"``, ``"trellis"`` or ``"block_vq"``.
        latent_features: How many features to project on; by default all that can carry information.
        dim: Where the features lie.
        distributed: As for a layer's ``fit``.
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
    check_choice("quantizer", quantizer, ("ecdq", "d4", "trellis", "block_vq"))
    summary = _summarize(
        x, y, None, dim, _CODEBOOK_SAMPLE_ROWS if quantizer == "block_vq" else _SAMPLE_ROWS, distributed
    )
    inputs, targets = summary.moments.cov_xy.shape
    latent = min(inputs, targets) if latent_features is None else latent_features
    projection = GIBProjection(inputs, latent, objective=objective, dim=dim)
    options = {"rule": objective, "rows": len(summary.rows), "positions": summary.positions, "dim": dim, **options}
    if quantizer == "trellis":
        options.setdefault("states", _TRELLIS_STATES)
    codec = TaskCodec(projection, build_quantizer(quantizer, latent, bits, **options), targets)
    device = x.device if isinstance(x, Tensor) else None
    return codec._fit_summary(summary, distributed).to(device).eval()


def _summarize(x: Data, y: Any, width: int | None, dim: int, rows: int, distributed: bool) -> Summary:
    try:
        summary = summarize(x, y, width=width, dim=dim, diagonal=False, rows=rows, distributed=distributed)
    except ValueError as error:
        raise ValueError(f"TaskCodec: {error}") from error
    if not summary.moments.has_target:
        raise ValueError("TaskCodec: fitting needs targets. Pass y, or batches of (x, y).")
    return summary
