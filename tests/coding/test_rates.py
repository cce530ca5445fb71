"""Steps are the same on every machine, and the search for a level fills its length."""

import decimal
import random

import numpy as np
import pytest
import torch

from torch_gibq.coding.rates import COARSEST, FINEST, LEVELS_PER_OCTAVE, LevelSearch, exact_steps


def test_each_step_is_the_nearest_float32_and_far_from_a_tie():
    levels = np.arange(-2 * COARSEST, 2 * COARSEST + 1)
    octaves, parts = np.divmod(levels, LEVELS_PER_OCTAVE)
    with decimal.localcontext(prec=40):
        powers = [2 ** (decimal.Decimal(part) / LEVELS_PER_OCTAVE + 23) for part in range(LEVELS_PER_OCTAVE)]
    mantissas = np.array([round(power) for power in powers], np.float64)
    assert np.array_equal(exact_steps(levels), np.ldexp(mantissas[parts], octaves - 23))
    assert np.array_equal(exact_steps(torch.from_numpy(levels)).numpy(), exact_steps(levels))
    float64_units = min(abs(float(power % 1) - 0.5) for power in powers) * 2**29
    assert float64_units > 1000


def searched(length_at, limit, finest=None):
    """Return the level that was found, and all that were tried."""
    search = LevelSearch(limit, finest)
    tried = []
    while not search.is_done:
        tried.append(search.level)
        search.tell(length_at(search.level), search.level)
    assert len(set(tried)) == len(tried) <= 24
    assert min(tried) >= FINEST and max(tried) <= COARSEST
    return search.best, tried


@pytest.mark.parametrize("slope", [0.2, 0.6, 1.5])
@pytest.mark.parametrize("limit", [2000, 9000, 10_000, 25_000])
def test_a_smooth_length_is_met_in_a_few_trials(slope, limit):
    def length_at(level):
        return 10_000 * 2 ** (-slope * level / LEVELS_PER_OCTAVE)

    best, tried = searched(length_at, limit)
    assert 0.996 * limit <= length_at(best) <= limit
    assert len(tried) <= 4


@pytest.mark.parametrize("limit", [0, 1, 7, 100, 5000])
def test_of_noisy_lengths_the_longest_that_fitted_is_kept(limit):
    def length_at(level):
        return int(300 * 2 ** (-level / LEVELS_PER_OCTAVE) * random.Random(level).uniform(0.9, 1.1))

    best, tried = searched(length_at, limit)
    assert length_at(best) == max(length for length in map(length_at, tried) if length <= limit)
    assert length_at(best) >= 0.9 * limit


@pytest.mark.parametrize("edge", [FINEST + 1, -700, 1, 3000, COARSEST])
def test_a_length_that_jumps_across_the_limit_still_gives_a_level_that_fits(edge):
    best, _ = searched(lambda level: 101 if level < edge else 3, 100)
    assert best >= edge


def test_nothing_is_found_only_after_the_coarsest_level_has_failed():
    best, tried = searched(lambda level: 101, 100)
    assert best is None and tried[-1] == COARSEST


def test_the_finest_level_is_taken_if_it_fits_and_none_below_is_tried():
    assert searched(lambda level: 5, 100, finest=-300) == (-300, [-300])
    best, tried = searched(lambda level: 1000 - level / 10, 500, finest=300)
    assert min(tried) == 300 and 5000 <= best <= 5020


def test_refused_levels_are_left_for_the_finest_that_serves():
    search = LevelSearch(10**6)
    while not search.is_done:
        if search.level < 700:
            search.refuse()
        else:
            search.tell(COARSEST - search.level, search.level)
    assert search.best == 700
