"""Real packets against what theory and the paper predict."""

import math

import pytest
import torch
from support import DITHERED, build, each, fitted, held_out, mean_bits, nmse, task

import torch_gibq as gibq
from torch_gibq.recipes.data.gaussian import gaussian_model, load_covariances, sample_gaussian
from torch_gibq.theory.information import task_rate_bound


def moments_of(covariances):
    return gibq.Moments.from_covariances(covariances.cov_x, covariances.cov_y, covariances.cov_xy)


def bits_and_error(codec, x, y):
    counter = torch.arange(len(x))
    packets = codec.compress(x, counter=counter)
    return mean_bits(packets), nmse(codec.decompress(packets, counter=counter), y)


@pytest.fixture(scope="module")
def reference_task(reference_data):
    covariances = load_covariances(reference_data / "gaussian_100x70.npz")
    return sample_gaussian(covariances, num_train=40_000, num_test=8000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "budget", "ideal_bits", "error"),
    [
        ("mi", 50, 60.9, 0.4197),
        ("mi", 100, 116.7, 0.2727),
        ("mi", 150, 168.8, 0.2269),
        ("mi", 200, 219.5, 0.2103),
        ("mi", 250, 268.6, 0.2046),
        ("reverse_waterfilling", 50, 74.1, 0.3595),
        ("reverse_waterfilling", 100, 124.0, 0.2610),
        ("reverse_waterfilling", 150, 172.4, 0.2245),
        ("reverse_waterfilling", 200, 219.7, 0.2102),
        ("reverse_waterfilling", 250, 268.5, 0.2046),
    ],
)
def test_packets_under_a_nominal_budget_have_the_entropy_of_the_dithered_indices(
    reference_task, rule, budget, ideal_bits, error
):
    moments, test = moments_of(reference_task.covariances), reference_task.test
    codec = gibq.fit_codec(moments, bits=budget, objective="mi", rule=rule, accounting="nominal")
    bits, measured = bits_and_error(codec, test.x, test.y)
    assert bits == pytest.approx(ideal_bits + 2.6, abs=0.8)  # Ending on a byte.
    assert measured == pytest.approx(error, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("budget", "error"), [(50, 0.4518), (150, 0.2367), (250, 0.2061)])
def test_a_real_budget_reaches_the_best_dithered_allocation(reference_task, budget, error):
    codec = gibq.fit_codec(moments_of(reference_task.covariances), bits=budget + 2.6, dither=True)
    # At 50 bits the error lies 0.9% above the best, so the noise of the usual 8,000 samples could pass the bound.
    test = sample_gaussian(reference_task.covariances, num_train=2, num_test=40_000).test
    bits, measured = bits_and_error(codec, test.x, test.y)
    assert bits == pytest.approx(budget + 2.6, rel=0.01)
    assert measured == pytest.approx(error, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("quantizer", "budget", "most_cost"),
    [("ecdq", 50, 1.4), ("ecdq", 100, 1.25), ("ecdq", 200, 1.15), ("ecdq", 250, 1.15), ("trellis", 100, 1.13)],
)
def test_a_codec_from_samples_meets_its_budget_near_the_bound(reference_task, quantizer, budget, most_cost):
    train, test, covariances = reference_task.train, reference_task.test, reference_task.covariances
    codec = gibq.fit_codec(train.x, train.y, budget, quantizer=quantizer)
    # The part of y that x cannot predict is known exactly; sampling it would swamp the cost at high rates.
    best = torch.linalg.solve(covariances.cov_x, covariances.cov_xy)
    packets = codec.compress(test.x)
    excess = (codec.decompress(packets) - test.x.double() @ best).square().sum(1).mean()
    error = 1 - ((best * covariances.cov_xy).sum() - excess) / covariances.cov_y.trace()
    assert mean_bits(packets) == pytest.approx(budget, rel=0.02)
    assert 1 < mean_bits(packets) / task_rate_bound(moments_of(covariances), float(error)) <= most_cost


def dither_error(name, z):
    """The error in steps, under a new counter for each packet."""
    layer, counter = fitted(name), torch.arange(len(z))
    error = layer.decompress(layer.compress(z, counter=counter), counter=counter) - z
    return error[:, layer.sent] / layer.step


@pytest.mark.parametrize("constant", [False, True])
def test_the_scalar_error_is_uniform_whatever_the_input(constant):
    z = held_out(1).expand(20_000, -1) if constant else held_out(20_000)
    quantiles = torch.linspace(-0.5, 0.5, len(z))[:, None]
    assert (dither_error("ecdq", z).sort(0).values - quantiles).abs().max() < 2 / math.sqrt(len(z))


@pytest.mark.parametrize("constant", [False, True])
def test_the_lattice_error_fills_the_voronoi_cell_whatever_the_input(constant):
    z = held_out(1).expand(20_000, -1) if constant else held_out(20_000)
    error = dither_error("d4", z).reshape(-1, 4)
    assert error.abs().topk(2).values.sum(1).max() <= 1 + 1e-4
    assert error.mean(0).abs().max() < 0.006
    assert error.square().mean() / 2**0.5 == pytest.approx(0.0766, abs=4e-4)


@each(DITHERED)
def test_the_error_is_white_and_uncorrelated_with_the_input(name):
    z = held_out(20_000)
    error = dither_error(name, z)
    correlations = torch.cat([error, z, error.roll(1, 0)], 1).T.corrcoef()[:8].fill_diagonal_(0)
    assert correlations.abs().max() < 4 / math.sqrt(len(z))


@each(DITHERED)
def test_training_draws_new_dither_with_the_error_and_rate_of_packets(name):
    layer, z = fitted(name), held_out(10_000)
    sent, drawn = layer.quantize(z, counter=torch.arange(len(z))), layer.train().quantize(z)
    assert not torch.equal(layer(z), drawn.values)
    assert nmse(drawn.values, z) == pytest.approx(nmse(sent.values, z), rel=0.02)
    assert drawn.bits.mean().item() == pytest.approx(sent.bits.mean().item(), rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("dither", [False, True])
@pytest.mark.parametrize("rate", [3, 5])
def test_d4_saves_real_bits_over_ecdq_at_equal_error(dither, rate):
    x, z = torch.randn(2, 20_000, 16)

    def measure(kind):
        layer = kind(16, 16 * rate + 2.6, dither=dither).fit(x)
        bits, error = bits_and_error(layer, z, z)
        # Along either curve, the error falls by a factor of four with each bit.
        return bits / 16 + math.log(error, 4)

    assert 0.04 <= measure(gibq.RateAllocatedECDQ) - measure(gibq.LatticeQuantizerD4) <= 0.07


@pytest.mark.slow
def test_the_trellis_beats_the_lattice_and_the_lattice_beats_rounding():
    x, z = torch.randn(2, 4000, 32)
    layers = [build(name, 32, 96).fit(x) for name in ("trellis", "d4_centroids", "ecdq_centroids")]
    losses = [bits / 32 + math.log(error, 4) for bits, error in (bits_and_error(q, z, z) for q in layers)]
    assert 0 < losses[0] < losses[1] < losses[2]


def test_interleaved_blocks_beat_contiguous_ones_on_the_papers_problem():
    problem = sample_gaussian(gaussian_model(50, 36), num_train=6000, num_test=3000)

    def error(permutation):
        blocks = {"num_blocks": 8, "bits_per_block": 7, "shared_codebook": True, "permutation": permutation}
        codec = gibq.fit_codec(problem.train.x, problem.train.y, 56, objective="mi", quantizer="block_vq", **blocks)
        assert sorted(feature for block in codec.quantizer.blocks for feature in block) == list(range(36))
        return bits_and_error(codec, problem.test.x, problem.test.y)[1]

    interleaved = error("interleaved")
    assert interleaved < error("contiguous")
    assert interleaved < error("random")


@pytest.mark.parametrize("beta", [None, 3.0])
def test_the_projection_gives_uncorrelated_features_with_the_powers_of_the_bottleneck(beta):
    eigenvalues, mixing = torch.tensor([0.1, 0.4, 0.8]).double(), torch.randn(5, 5).double()
    cross = mixing[:, :3] * (1 - eigenvalues).sqrt()
    moments = gibq.Moments.from_covariances(mixing @ mixing.T, torch.eye(3), cross, mean_x=torch.ones(5))
    layer = gibq.GIBProjection(5, 4, beta=beta, dtype=torch.float64).fit(moments)
    powers = ((1 - eigenvalues) if beta is None else (beta * (1 - eigenvalues) - 1).relu()) / eigenvalues
    expected = torch.nn.functional.pad(powers, (0, 1)).diag()
    torch.testing.assert_close(layer.weight @ moments.cov_x @ layer.weight.T, expected)
    torch.testing.assert_close(layer(torch.ones(1, 5).double()), torch.zeros(1, 4).double())


def test_the_mse_projection_equals_reduced_rank_regression():
    x, y = (part.double() - part.double().mean(0) for part in task())
    z = gibq.GIBProjection(8, 3, objective="mse").fit(x, y)(x).detach()
    left, values, right = torch.linalg.svd(x @ torch.linalg.lstsq(x, y).solution, full_matrices=False)
    best = left[:, :3] * values[:3] @ right[:3]
    torch.testing.assert_close(z @ torch.linalg.lstsq(z, y).solution, best, atol=1e-4, rtol=0)


@pytest.mark.parametrize("quantizer", ["ecdq", "d4", "trellis", "block_vq"])
def test_a_codec_for_labels_scores_the_classes(quantizer):
    labels = torch.randint(4, (10_000,))
    x = 4 * torch.eye(4, 10)[labels] + torch.randn(10_000, 10)
    codec = gibq.fit_codec(x[:9000].numpy(), labels[:9000].numpy(), 16, quantizer=quantizer)
    packets = codec.compress(x[9000:].numpy())
    assert mean_bits(packets) <= 16.4
    assert (codec.decompress(packets).argmax(1) == labels[9000:]).float().mean() > 0.97
