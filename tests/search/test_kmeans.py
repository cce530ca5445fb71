import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_gibq.search.kmeans import kmeans


def distances(vectors, codebook):
    return torch.cdist(vectors.double(), codebook.double(), compute_mode="donot_use_mm_for_euclid_dist")


def distortion(vectors, codebook):
    return distances(vectors, codebook).amin(dim=1).square().mean().item()


def codes_in_use(vectors, codebook):
    return len(distances(vectors, codebook).argmin(dim=1).unique())


def test_finds_the_lloyd_max_levels_of_a_gaussian():
    levels = kmeans(torch.randn(20_000, 1), 4).flatten().sort().values
    torch.testing.assert_close(levels, torch.tensor([-1.510, -0.4528, 0.4528, 1.510]), atol=0.08, rtol=0)


def test_finds_every_cluster_of_an_unbalanced_mixture():
    centres = 10 * torch.randn(40, 6)
    members = torch.multinomial(torch.linspace(1, 20, 40), 8000, replacement=True)
    codebook = kmeans(centres[members] + 0.1 * torch.randn(8000, 6), 40)
    assert distances(centres, codebook).amin(dim=1).max() < 0.2


def test_held_out_distortion_is_no_worse_than_faiss():
    faiss = pytest.importorskip("faiss")
    training, held_out = (torch.randn(2, 20_000, 3) * torch.tensor([1.0, 0.6, 0.3])).unbind()
    peer = faiss.Kmeans(3, 128)
    peer.train(training.numpy())
    assert distortion(held_out, kmeans(training, 128)) <= distortion(held_out, torch.tensor(peer.centroids))


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e6, 0), (1e-30, 0), (1e30, 0), (1, 1e4)])
def test_distortion_follows_the_scale_and_ignores_an_offset(scale, offset):
    vectors = torch.randn(4000, 3)
    moved = vectors * scale + offset
    expected = distortion(vectors, kmeans(vectors, 64))
    assert distortion(moved, kmeans(moved, 64)) / scale**2 == pytest.approx(expected, rel=0.05)


def test_depends_on_the_seed_but_not_on_the_thread_count():
    vectors = torch.randn(20_000, 8)
    threads = torch.get_num_threads()
    try:
        codebooks = []
        for count in (1, 3):
            torch.set_num_threads(count)
            codebooks.append(kmeans(vectors, 64, iterations=3))
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(*codebooks)
    assert not torch.equal(codebooks[0], kmeans(vectors, 64, iterations=3, seed=1))


def test_leaves_the_input_and_the_global_random_state_alone():
    vectors = torch.randn(500, 2)
    original, torch_state, numpy_state = vectors.clone(), torch.get_rng_state(), np.random.get_state()
    kmeans(vectors, 8)
    assert torch.equal(vectors, original)
    assert torch.equal(torch.get_rng_state(), torch_state)
    np.testing.assert_equal(np.random.get_state(), numpy_state)


@pytest.mark.slow
@given(count=st.integers(1, 200), levels=st.integers(1, 8), share=st.floats(0, 1), seed=st.integers(0, 99))
def test_every_code_is_in_use_on_repetitive_data(count, levels, share, seed):
    vectors = torch.randint(levels, (count, 2), generator=torch.Generator().manual_seed(seed)).float()
    num_codes = max(1, round(share * len(vectors.unique(dim=0))))
    codebook = kmeans(vectors, num_codes, seed=seed)
    assert codebook.shape == (num_codes, 2)
    assert codes_in_use(vectors, codebook) == num_codes


def test_as_many_codes_as_vectors_reproduces_them():
    vectors = torch.randn(300, 4)
    assert torch.equal(kmeans(vectors, 300).unique(dim=0), vectors.unique(dim=0))


def test_rare_vectors_outside_the_subsample_are_found():
    vectors = torch.zeros(100_000, 2)
    vectors[:7] = torch.randn(7, 2)
    assert distortion(vectors, kmeans(vectors, 8)) == 0


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_any_precision_and_layout_gives_a_detached_float32_codebook(dtype):
    vectors = torch.randn(3, 200, dtype=dtype, requires_grad=True).T
    codebook = kmeans(vectors, 5)
    assert codebook.dtype == torch.float32
    assert not codebook.requires_grad
    assert torch.equal(codebook, kmeans(vectors.detach().float().contiguous(), 5))


@pytest.mark.parametrize(
    ("vectors", "num_codes", "message"),
    [
        (torch.eye(16), 256, "256 codes to 16 vectors"),
        (torch.eye(5).repeat(2000, 1), 8, "8 codes to 5 distinct vectors"),
        (torch.ones(50, 2), 2, "2 codes to 1 distinct"),
        (torch.tensor([[0.0], [torch.nan]]), 1, "NaN"),
        (torch.ones(5), 1, r"\[count, width\].*\[5\]"),
        (torch.eye(3), 0, "at least 1, got 0"),
    ],
)
def test_impossible_requests_name_the_cause(vectors, num_codes, message):
    with pytest.raises(ValueError, match=message):
        kmeans(vectors, num_codes)
