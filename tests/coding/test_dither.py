import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_gibq.coding.dither import DITHER_LEVELS, dither_contexts, dither_levels, dither_offsets

INT64 = st.integers(-(2**63), 2**63 - 1)


@given(INT64, INT64, st.integers(0, 2**26))
def test_the_hash_never_overflows(seed, counter, element):
    # Python's integers cannot overflow.
    expected = dither_levels(seed, counter, element)
    assert dither_levels(*map(torch.tensor, (seed, counter, element))).item() == expected


@pytest.mark.parametrize("varied", range(3), ids=["seed", "counter", "element"])
def test_neighbouring_arguments_give_independent_uniform_levels(varied):
    arguments = [torch.tensor(0)] * 3
    arguments[varied] = torch.arange(200_000)
    cells = dither_levels(*arguments) // (DITHER_LEVELS // 16)
    for lag in (1, 2, 8):
        counts = (16 * cells[:-lag] + cells[lag:]).bincount(minlength=256).double()
        assert ((counts - counts.mean()).square() / counts.mean()).sum() < 350  # Chi-squared, 255 degrees.


def test_offsets_are_symmetric_and_contexts_are_the_top_four_bits():
    levels = torch.arange(DITHER_LEVELS)
    offsets = dither_offsets(levels.float())
    assert torch.equal(offsets.double(), (levels.double() + 0.5) / DITHER_LEVELS - 0.5)
    assert torch.equal(dither_contexts(offsets).long(), levels >> 12)
