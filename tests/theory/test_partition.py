import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_gibq.theory.partition import feature_order, normalized_second_moment, partition_blocks


def block_distortion(powers, bits):
    """The high-rate formula, on however many of the strongest features make it largest."""
    ranked = sorted(powers, reverse=True)
    return max(
        2 * math.pi * math.e * normalized_second_moment(n) * (math.prod(ranked[:n]) / 4**bits) ** (1 / n)
        for n in range(1, len(ranked) + 1)
    )


def cost(sizes, powers, eigenvalues, bits):
    result = 0
    for start, end in itertools.pairwise([0, *itertools.accumulate(sizes)]):
        distortion = block_distortion(powers[start:end], bits)
        for feature in range(start, end):
            error = min(distortion, powers[feature])
            if eigenvalues is None:
                result += error
            else:
                sdr = powers[feature] / error if error else 1
                result -= math.log2((1 + sdr) / (1 + eigenvalues[feature] * sdr)) / 2
    return result


@pytest.mark.parametrize("informative", [False, True])
@given(
    features=st.lists(st.tuples(st.floats(1e-3, 1e3) | st.just(0), st.floats(0, 1)), min_size=4, max_size=10),
    num_blocks=st.integers(1, 4),
    bits=st.integers(0, 10),
    slack=st.integers(0, 3),
)
def test_the_partition_matches_exhaustive_search(informative, features, num_blocks, bits, slack):
    powers, eigenvalues = zip(*features, strict=True)
    eigenvalues = eigenvalues if informative else None
    largest = math.ceil(len(powers) / num_blocks) + slack
    tuples = itertools.product(range(1, largest + 1), repeat=num_blocks)
    costs = {sizes: cost(sizes, powers, eigenvalues, bits) for sizes in tuples if sum(sizes) == len(powers)}
    sizes = partition_blocks(powers, eigenvalues, num_blocks, bits, largest)
    assert costs[tuple(sizes)] == pytest.approx(min(costs.values()))


def test_strong_features_get_small_blocks():
    assert partition_blocks([1000, 1, 1, 1, 1], None, 2, 4, 5) == [1, 4]


def test_a_feature_without_power_does_not_make_its_block_look_free():
    sizes = partition_blocks([0, 1, 1, 1, 1, 1, 1], None, 2, 6, 6)
    assert sizes == [4, 3]


def test_impossible_partitions_give_the_numbers():
    with pytest.raises(ValueError, match=r"2 blocks of at most 3 cannot hold 7.*to 4"):
        partition_blocks([1] * 7, None, 2, 4, 3)
    with pytest.raises(ValueError, match="7 features, got 8"):
        partition_blocks([1] * 7, None, 8, 4, 3)


def test_orders_apply_to_features_ranked_by_power():
    powers = [1, 7, 3, 5, 2, 6, 4]
    assert [powers[i] for i in feature_order(powers, 3, "contiguous")] == [7, 6, 5, 4, 3, 2, 1]
    assert [powers[i] for i in feature_order(powers, 3, "interleaved")] == [7, 4, 1, 6, 3, 5, 2]
    with pytest.raises(ValueError, match="permutation must be one of"):
        feature_order(powers, 3, "sorted")


def test_the_random_order_depends_only_on_its_seed():
    powers = torch.rand(30)
    first, again, other = (feature_order(powers, 3, "random", seed).tolist() for seed in (0, 0, 1))
    assert first == again != other
    assert sorted(first) == list(range(30))


def test_second_moments_fall_and_stay_above_the_ball():
    moments = [normalized_second_moment(n) for n in range(1, 200)]
    balls = [math.exp(2 / n * math.lgamma(n / 2 + 1)) / ((n + 2) * math.pi) for n in range(1, 200)]
    assert all(a > b for a, b in itertools.pairwise(moments))
    assert all(ball - 1e-12 <= moment <= 1.03 * ball for moment, ball in zip(moments, balls, strict=True))
    exact = [5 / (36 * 3**0.5), 19 / (192 * 2 ** (1 / 3)), 13 / (120 * 2**0.5)]
    assert moments[1:4] == pytest.approx(exact, abs=1e-6)
