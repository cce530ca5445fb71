"""Bit allocation over measured rate-gain curves: a multiple-choice knapsack."""

import numpy as np
import torch
from torch import Tensor

from torch_gibq._checks import ArrayLike, as_float64, as_non_negative, check_shape
from torch_gibq._plain_checks import check_amount

# The last search takes this many features from each side of the margin, and keeps this many partial sums.
_MARGINAL_FEATURES = 8
_MAX_STATES = 512


def allocate_on_curves(rates: ArrayLike, gains: ArrayLike, bits: float) -> Tensor:
    """Choose an operating point for each feature, for the most gain within a total rate.

    One price per bit settles nearly all features; a dynamic programme over those at the margin then
    spends the rest. The curves need be neither concave nor monotone.

    Args:
        rates: `[F, G]`, the bits of each feature at each of its operating points.
        gains: `[F, G]`, what each point gains over not sending the feature.
        bits: The budget.

    Returns:
        Long `[F]`: the index of each feature's point, or -1 if it is not sent.
    """
    check_amount("bits", bits)
    rates = as_non_negative(rates, "rates", ndim=2)
    gains = as_float64(gains, "gains", ndim=2)
    check_shape("gains", gains, *rates.shape)
    # Column 0 is "not sent".
    all_rates, all_gains = (np.pad(table.numpy(), ((0, 0), (1, 0))) for table in (rates, gains))
    choice = all_gains.argmax(1)
    if _at(all_rates, choice).sum() > bits:
        choice, price = _choose_by_price(all_rates, all_gains, bits, choice)
        choice = _spend_remainder(all_rates, all_gains, bits, choice, price)
    return torch.from_numpy(choice - 1).long()


def _at(table: np.ndarray, choice: np.ndarray) -> np.ndarray:
    return table[np.arange(len(table)), choice]


def _choose_by_price(rates: np.ndarray, gains: np.ndarray, bits: float, rich: np.ndarray) -> tuple[np.ndarray, float]:
    """Return a choice within the budget that maximises `gain - price * rate`, and that price.

    `poor` fits the budget and `rich` does not. The price that values them equally either finds a choice
    between them or is the answer, so the search needs no scale and no tolerance.
    """
    poor = np.where(rates == 0, gains, -np.inf).argmax(1)
    while True:
        unsettled = np.flatnonzero(poor != rich)
        extra_rates = rates[unsettled, rich[unsettled]] - rates[unsettled, poor[unsettled]]
        extra_gains = gains[unsettled, rich[unsettled]] - gains[unsettled, poor[unsettled]]
        price = extra_gains.sum() / extra_rates.sum()
        profits = rates[unsettled]
        profits *= -price
        profits += gains[unsettled]
        trial = poor.copy()
        trial[unsettled] = profits.argmax(1)
        spent, least, most = (_at(rates, choice).sum() for choice in (trial, poor, rich))
        if not least < spent < most:
            break
        poor, rich = (trial, rich) if spent <= bits else (poor, trial)
    # What is still unsettled is tied, as identical features are: upgrade as many as fit.
    upgraded = unsettled[extra_rates.cumsum() <= bits - least]
    poor[upgraded] = rich[upgraded]
    return poor, price


def _spend_remainder(rates: np.ndarray, gains: np.ndarray, bits: float, choice: np.ndarray, price: float) -> np.ndarray:
    """Improve on `choice` by changing the features whose slopes are nearest the price."""
    spare = bits - _at(rates, choice).sum()
    if spare <= 0:
        return choice
    extra_rates = rates - _at(rates, choice)[:, None]
    extra_gains = gains - _at(gains, choice)[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = extra_gains / extra_rates
    best_upgrade = slopes.max(1, where=extra_rates > 0, initial=-np.inf)
    cheapest_downgrade = slopes.min(1, where=extra_rates < 0, initial=np.inf)
    marginal = np.union1d(
        np.argsort(-best_upgrade, kind="stable")[:_MARGINAL_FEATURES],
        np.argsort(cheapest_downgrade, kind="stable")[:_MARGINAL_FEATURES],
    )
    points, gain = _best_changes(extra_rates[marginal], extra_gains[marginal], spare, price)
    if gain > 0:
        choice[marginal] = points
    return choice


def _best_changes(
    extra_rates: np.ndarray, extra_gains: np.ndarray, spare: float, price: float
) -> tuple[np.ndarray, float]:
    """Return the points that add the most gain for at most `spare` more bits, and that gain."""
    # No change profits at the price, so changes that lose more than the spare bits are worth cannot win.
    promising = price * extra_rates - extra_gains <= price * spare
    refunds = -extra_rates.min(1, where=promising, initial=0)
    limits = spare + np.append(refunds[:0:-1].cumsum()[::-1], 0)

    rate = np.zeros(1)
    gain = np.zeros(1)
    paths = np.zeros((1, 0), dtype=np.int64)
    for feature, limit in enumerate(limits):
        points = np.flatnonzero(promising[feature])
        rate = np.add.outer(rate, extra_rates[feature, points]).ravel()
        gain = np.add.outer(gain, extra_gains[feature, points]).ravel()
        keep = np.flatnonzero((rate <= limit) & (price * rate - gain <= price * spare))
        if len(keep) == 0:
            return np.zeros(len(limits), dtype=np.int64), 0.0
        keep = keep[_frontier(rate[keep], gain[keep])]
        paths = np.column_stack([paths[keep // len(points)], points[keep % len(points)]])
        rate = rate[keep]
        gain = gain[keep]
    return paths[-1], gain[-1]


def _frontier(rate: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Return, by rising rate, states that gain more than every cheaper one; evenly thinned if many."""
    order = np.argsort(rate, kind="stable")
    record = np.maximum.accumulate(gain[order])
    order = order[np.diff(record, prepend=-np.inf) > 0]
    return order[np.linspace(0, len(order) - 1, min(len(order), _MAX_STATES)).round().astype(np.int64)]
