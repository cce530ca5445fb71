"""The global optimum of bit allocation over Gaussian features.

A feature's gain is S-shaped in its rate: the first bits buy little. So no price per bit need meet the
budget, and bisection alone can leave all of it unspent. But a better feature gains more from a bit at every
rate, which fixes the optimum's form: the best `k` features sit past their steepest point at one common
slope, the next takes what is left, and the others get nothing. The search is over `k` and that slope.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .information import LOG_4, rate_table

# From a price at which every feature takes all it can use, to one at which none takes a bit.
_LOG_PRICES = (-250.0, 1.0)


@dataclass
class _Objective:
    """What features lose by being quantized, as a function of their rates.

    With strength `s`, the loss is `s / (1 + rho)` for squared error. For information `s = (1 - l) / l`
    and it is `0.5 log2(1 + s / (1 + rho)) + penalty * 0.5 log2(1 + rho)`. Unlike gains, losses do not
    saturate, so allocations can be compared at any rate.
    """

    strengths: np.ndarray
    squared_error: bool
    penalty: float
    accounting: str

    def __post_init__(self) -> None:
        self.log_sdr, self.rates = rate_table(self.accounting)
        self.log_strengths = np.log(self.strengths)
        self.log_total_power = np.logaddexp(0, self.log_sdr)
        # Bits charged for one more bit of I(z; x).
        self.charge = np.gradient(self.rates, self.log_sdr) * LOG_4 * (1 + np.exp(-self.log_sdr))

    def losses(self, rates: np.ndarray) -> np.ndarray:
        # At rate 0 the table gives rho = 1 under the nominal count, as the paper does, and otherwise 0.
        total_power = 1 + np.exp(np.interp(rates, self.rates, self.log_sdr))
        if self.squared_error:
            return self.strengths / total_power / LOG_4
        return (np.log1p(self.strengths / total_power) + self.penalty * np.log(total_power)) / LOG_4

    def rates_at(self, log_price: float) -> np.ndarray:
        """Return the largest rate at which each feature's slope is the price, or 0 if there is none."""
        # The KKT condition has a closed form for the strength that belongs to each rate. Tabulating that
        # and reading it backwards solves it for all features at once, under either accounting.
        odds = self.penalty + math.exp(log_price) * self.charge
        if not self.squared_error:
            odds = odds / np.maximum(1 - odds, 1e-100)
        needed = np.log(odds) + self.log_total_power
        steepest = needed.argmin()
        return np.interp(self.log_strengths, needed[steepest:], self.rates[steepest:], left=0)


def optimal_rates(
    strengths: np.ndarray, bits: float, accounting: str, *, squared_error: bool, beta: float | None = None
) -> np.ndarray:
    """Return the rates that maximise `I(z; y) - I(z; x) / beta`, or that minimise squared error.

    Args:
        strengths: Descending; `(1 - l) / l` for information, variances for squared error.
        bits: The budget. Only a finite beta leaves some of it unspent.
        accounting: "nominal" or "real".
        squared_error: Which of the two objectives.
        beta: `None` for mutual information alone.
    """
    rates = np.zeros(len(strengths))
    useful = strengths[strengths > 0]
    if len(useful) and bits > 0:
        scale = useful[0] if squared_error else 1
        objective = _Objective(useful / scale, squared_error, 1 / beta if beta else 0, accounting)
        ceilings = objective.rates_at(_LOG_PRICES[0])
        spare = bits - ceilings.sum()
        if spare < 0:
            rates[: len(useful)] = _search(objective, bits, ceilings)
        else:
            rates[: len(useful)] = ceilings if beta else ceilings + spare / len(useful)
    return rates


def _search(objective: _Objective, bits: float, ceilings: np.ndarray) -> np.ndarray:
    unsent = objective.losses(np.zeros_like(ceilings))

    def worthwhile_rates(log_price: float) -> np.ndarray:
        rates = objective.rates_at(log_price)
        return rates * (objective.losses(rates) + math.exp(log_price) * rates < unsent)

    # The convex relaxation tells how many features fit; the optimum lies within a feature or two of it.
    relaxed = worthwhile_rates(_bracket(lambda log_price: worthwhile_rates(log_price).sum(), bits)[0])
    fitting = int(np.count_nonzero(relaxed.cumsum() <= bits))
    counts = range(max(fitting - 2, 0), min(fitting + 2, len(ceilings)))
    candidates = [_best_with_remainder(objective, bits, count, ceilings[count]) for count in counts]
    return min(candidates, key=lambda rates: objective.losses(rates).sum())


def _best_with_remainder(objective: _Objective, bits: float, count: int, ceiling: float) -> np.ndarray:
    """Return the best allocation in which `count` features share a slope and the next takes the rest."""

    def spent(log_price: float) -> float:
        return objective.rates_at(log_price)[:count].sum()

    def allocation(log_price: float) -> np.ndarray:
        rates = objective.rates_at(log_price)
        rates[count:] = 0
        rest = bits - rates.sum()
        if rest > 1e-9 * bits:  # Less is what bisection left over, and no reason to send a feature.
            rates[count] = min(rest, ceiling)
        elif count:
            rates[0] += rest
        return rates

    if count == 0:
        return allocation(_LOG_PRICES[1])
    # The last feature is the weakest, so it takes between nothing and an even share.
    low = _bracket(spent, bits)[1]
    high = _bracket(spent, bits * count / (count + 1))[1]
    for points in (33, *[9] * 7):
        log_prices = np.linspace(low, high, points)
        best = int(np.argmin([objective.losses(allocation(log_price)).sum() for log_price in log_prices]))
        low = log_prices[max(best - 1, 0)]
        high = log_prices[min(best + 1, points - 1)]
    return allocation(log_prices[best])


def _bracket(spent: Callable[[float], float], bits: float) -> tuple[float, float]:
    """Return neighbouring log prices at which spending is over and within `bits`."""
    low, high = _LOG_PRICES
    for _ in range(52):
        middle = (low + high) / 2
        low, high = (middle, high) if spent(middle) > bits else (low, middle)
    return low, high
