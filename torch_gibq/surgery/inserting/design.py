"""Designs the transforms and the quantizer of a bottleneck for one budget."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_gibq._tensors import fitting_mode
from torch_gibq.fitting.decomposition import Decomposition
from torch_gibq.fitting.slots import candidates, rows_like_new_data
from torch_gibq.fitting.summary import Relevance, Summary
from torch_gibq.layers.channel_transform import ChannelTransform
from torch_gibq.layers.map_transform import MapTransform
from torch_gibq.layers.quantizer import Quantizer, quantizer_named
from torch_gibq.layers.transform import Transform
from torch_gibq.theory.moments import Moments

Part = tuple[int, Decomposition]
"""A decomposition, after the index of the tensor that it serves."""


@fitting_mode()
def design(
    parts: Sequence[Part], bits: float, name: str, options: dict[str, Any]
) -> tuple[list[Transform[Any]], Quantizer[Any]]:
    """Return, on the CPU, the parts of a bottleneck that spends ``bits`` a sample with the quantizer of that name."""
    kind = quantizer_named(name)
    decompositions = [decomposition for _, decomposition in parts]
    if not any(each.variance.any() for each in decompositions):
        raise ValueError("the features that the model's output depends on do not change on this data. Cut elsewhere.")
    has_standby = not kind.is_fixed_rate and not kind.for_budget(1, bits, rule="mse", rows=2, **options).dither
    chosen, floor = candidates(decompositions, bits, has_standby)
    occurrences = torch.cat(
        [
            each.sample.occurrences[own % each.sample.layout.positions]
            for each, own in zip(decompositions, chosen, strict=True)
        ]
    )
    positions = float(occurrences.mean() if kind.is_fixed_rate else occurrences.max())
    rows = min(len(each.standardized) for each in decompositions)
    quantizer = kind.for_budget(len(occurrences), bits, rule="mse", rows=rows, positions=positions, **options)
    quantizer.warn_if_far_from(bits, positions)
    chosen = _arranged(chosen, quantizer)

    variance = torch.cat([each.variance.flatten()[own] for each, own in zip(decompositions, chosen, strict=True)])
    unit = float(variance.mean().rsqrt())  # Features of about unit size suit training and half precision.
    if kind.is_fixed_rate:  # A codebook learns how the coefficients go together, so it needs them as they were.
        seen = [each.seen_coefficients(own)[:rows] for each, own in zip(decompositions, chosen, strict=True)]
        summary = Summary.of_rows(torch.cat(seen, 1) * unit, positions)
    else:
        worth = variance * unit**2
        shares = occurrences / positions
        features = rows_like_new_data(decompositions, chosen) * worth.sqrt().float()
        relevance = Relevance(torch.full_like(worth, 0.5), worth)
        shares = None if (shares == 1).all() else shares  # type: ignore[assignment]
        summary = Summary(Moments.from_variances(worth), features, positions, relevance, shares, has_one_unit=True)
    factors = _wiener_factors(quantizer.fit_summary(summary).eval(), summary.rows).split([len(own) for own in chosen])
    return [
        _transform(*part, own, wiener, unit, floor) for part, own, wiener in zip(parts, chosen, factors, strict=True)
    ], quantizer


def _arranged(chosen: list[Tensor], quantizer: Quantizer[Any]) -> list[Tensor]:
    """Return the coefficients as the quantizer wants them. It can reorder only those of a lone part."""
    if len(chosen) == 1:
        return [quantizer.arrange(chosen[0])]
    counts = list(map(len, chosen))
    for _ in range(sum(counts) - quantizer.num_features):
        counts[counts.index(max(counts))] -= 1
    if not min(counts):
        raise ValueError(f"quantizer={quantizer.name!r} cannot share its blocks among these tensors. Choose another.")
    return [own[:count] for own, count in zip(chosen, counts, strict=True)]


def _wiener_factors(quantizer: Quantizer[Any], features: Tensor) -> Tensor:
    """Dither adds noise, which a factor under one takes out. Centroids need none."""
    if not quantizer.dither:
        return torch.ones(features.shape[1])
    variance = features.square().mean(0)
    noise = (quantizer.round_rows(features) - features).square().mean(0)
    return variance / (variance + noise).clamp(min=1e-30)


def _transform(
    tensor: int, decomposition: Decomposition, chosen: Tensor, factors: Tensor, unit: float, floor: float
) -> Transform[Any]:
    """Build the transform that gives the ``chosen`` coefficients, with only the axes that they use."""
    sample = decomposition.sample
    layout = decomposition.sample.layout
    channels = len(decomposition.mean)
    position = chosen % layout.positions
    axes = sample.bands[position] * channels + chosen // layout.positions
    axes, row = axes.unique(return_inverse=True) if layout.grid else (axes, torch.arange(len(axes)))
    analysis = decomposition.analysis.flatten(0, 1)[axes]
    synthesis = decomposition.synthesis.mT.flatten(0, 1)[axes].T
    # An axis is scaled to give its strongest coefficient unit variance. The floor keeps all gains of one order.
    variance = (
        decomposition.variance.flatten()[chosen].clamp(min=floor) / decomposition.weight[position].double().square()
    )
    scale = variance.new_zeros(len(axes)).scatter_reduce(0, row, variance, "amax").sqrt().nan_to_num(0, 0, 0)
    scale = scale.where(scale > 0, 1.0)
    gain = decomposition.weight[position] * unit * scale[row]
    values = {
        "tensor": tensor,
        "channels": channels,
        "dim": layout.dim,
        "mean": decomposition.mean,
        "analysis": analysis / scale[:, None],
        "synthesis": synthesis * scale,
        "gain": gain,
        "inverse_gain": (factors / gain).nan_to_num(0, 0, 0),
    }
    if not layout.grid:
        return ChannelTransform().assign({**values, "covers": sample.covers})
    ranks = (axes // channels).unique(return_counts=True)[1].tolist()
    values.update(grid=list(layout.grid), class_tokens=layout.class_tokens, is_flat=layout.is_flat, ranks=ranks)
    return MapTransform().assign({**values, "slots": (row * layout.positions + position).tolist()})
