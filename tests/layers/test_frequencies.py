import pytest
import torch

from torch_gibq.layers.frequencies import cosine_transform, matching_coefficients, resample


@pytest.mark.parametrize("size", [(5, 14), (3, 301), (512, 2)])
def test_the_transform_is_scipys_orthonormal_dct(size):
    fft = pytest.importorskip("scipy.fft")
    maps = torch.randn(2, 3, *size, dtype=torch.float64)
    spectrum = cosine_transform(maps)
    torch.testing.assert_close(spectrum, torch.from_numpy(fft.dctn(maps.numpy(), axes=(2, 3), norm="ortho")))
    torch.testing.assert_close(cosine_transform(spectrum, inverse=True), maps)


def test_resampling_keeps_a_cosine():
    def wave(size):
        return 1 + torch.cos(torch.pi * 2 * (torch.arange(size) + 0.5) / size).expand(1, 1, 3, size)

    torch.testing.assert_close(resample(wave(7), (3, 20)), wave(20))


@pytest.mark.parametrize("size", [(4, 6), (1, 1), (3, 13), (9, 5)])
def test_each_coefficient_of_any_size_has_exactly_one_slot(size):
    index, is_real = matching_coefficients(torch.arange(2 * 4 * 6), (4, 6), size)
    assert index[is_real].sort().values.tolist() == list(range(2 * size[0] * size[1]))
    assert index[0, 0] == 0
    assert not is_real[1:, 0].any()


@pytest.mark.parametrize("length", [3, 10, 31])
def test_class_tokens_stay_apart_at_any_length(length):
    tokens = torch.randn(1, 1, 10)
    assert torch.equal(cosine_transform(tokens, 2)[..., :2], tokens[..., :2])
    assert torch.equal(resample(tokens, [length], 2)[..., :2], tokens[..., :2])
    index, is_real = matching_coefficients(torch.arange(10), [10], [length], 2)
    assert index[is_real].sort().values.tolist() == list(range(length))
    assert index[0, :3].tolist() == [0, 1, 2]
    assert not is_real[1:, :3].any()
