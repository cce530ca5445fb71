import math

import pytest
import torch

from torch_gibq.coding.layout import matching_positions
from torch_gibq.functional.frequencies import cosine_transform, resample


@pytest.mark.parametrize("sides", [(5, 14), (3, 301), (512, 2)])
def test_the_transform_is_scipys_orthonormal_dct(sides):
    fft = pytest.importorskip("scipy.fft")
    maps = torch.randn(2, 3, *sides, dtype=torch.float64)
    spectrum = cosine_transform(maps.flatten(2), sides)
    expected = torch.from_numpy(fft.dctn(maps.numpy(), axes=(2, 3), norm="ortho"))
    torch.testing.assert_close(spectrum, expected.flatten(2))
    torch.testing.assert_close(cosine_transform(spectrum, sides, inverse=True), maps.flatten(2))


def test_resampling_keeps_a_cosine():
    def wave(size):
        return 1 + torch.cos(torch.pi * 2 * (torch.arange(size) + 0.5) / size).repeat(1, 1, 3)

    torch.testing.assert_close(resample(wave(7), (3, 7), (3, 20)), wave(20))


@pytest.mark.parametrize("sides", [(4, 6), (1, 1), (3, 13), (9, 5)])
@pytest.mark.parametrize("class_tokens", [0, 2])
def test_each_frequency_of_any_size_matches_exactly_one_fitted_frequency(sides, class_tokens):
    matching = matching_positions((4, 6), sides, class_tokens, torch.zeros(0))
    assert matching[matching >= 0].sort().values.tolist() == list(range(class_tokens + math.prod(sides)))
    assert matching[0, : class_tokens + 1].tolist() == list(range(class_tokens + 1))
    assert (matching[1:, : class_tokens + 1] < 0).all()


@pytest.mark.parametrize("length", [1, 8, 29])
def test_class_tokens_stay_apart_at_any_length(length):
    tokens = torch.randn(1, 1, 10)
    assert torch.equal(cosine_transform(tokens, [8])[..., :2], tokens[..., :2])
    assert torch.equal(resample(tokens, [8], [length])[..., :2], tokens[..., :2])
