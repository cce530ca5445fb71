import math
import random

import pytest
import torch
from support import has_state, mean_bits, snapshot

import torch_gibq as gibq

each_size = pytest.mark.parametrize("states", [1, 4, 32])


def latent(*shape, low=0.11, high=16.0):
    """Gaussian values about known means, with known, log-uniform scales."""
    scales, means = low * (high / low) ** torch.rand(shape), 5 * torch.randn(shape)
    return means + scales * torch.randn(shape), scales, means


def cost(quantizer, y, scales, means):
    """Real bits over those that reverse water-filling needs for the same error."""
    packets = quantizer.compress(y, scales, means)
    error, variance = (quantizer.decompress(packets, scales, means) - y).square().mean(), scales.square()
    low, high = 0.0, float(variance.max())
    for _ in range(40):
        level = (low + high) / 2
        low, high = (level, high) if variance.clamp(max=level).mean() < error else (low, level)
    return mean_bits(packets) / float(0.5 * (variance / level).log2().clamp(min=0).sum() / len(y))


@pytest.mark.parametrize("states", [0, 1, 4, 32])
@pytest.mark.parametrize("with_means", [False, True])
def test_packets_decode_alone_to_what_forward_gives(states, with_means):
    y, scales, means = latent(3, 5, 20, 11)
    means, quantizer = means if with_means else None, gibq.ConditionalQuantizer(states)
    result, packets = quantizer.quantize(y, scales, means), quantizer.compress(y, scales, means)
    assert torch.equal(quantizer.decompress(packets, scales, means), result.values)
    assert torch.equal(
        quantizer.decompress(packets[2:], scales[2:], means[2:] if with_means else None)[0], result.values[2]
    )
    assert all(-8 < 8 * len(packet) - bits < 10 for packet, bits in zip(packets, result.bits, strict=True))


@pytest.mark.parametrize("step", [1.0, 0.25])
def test_without_states_values_are_only_rounded_about_their_means(step):
    y, scales, means = latent(3, 4000)
    sender, receiver = gibq.ConditionalQuantizer(0, step=step), gibq.ConditionalQuantizer()
    points, scales = ((y - means) / step).round(), scales / 3
    receiver.load_state_dict(sender.state_dict())
    packets = sender.compress(y, scales, means)
    assert torch.equal(receiver.decompress(packets, scales, means), points * step + means)

    sender.fit(y, scales, means)
    assert torch.equal(sender.quantize(y, scales, means).symbols, points.long())
    assert mean_bits(sender.compress(y, scales, means)) < 0.9 * mean_bits(packets)


def test_rounded_values_cost_their_gaussian_code_length():
    y, scales, means = latent(2, 20_000, low=0.5)
    points, normal = (y - means).round().double(), torch.distributions.Normal(0, scales.double())
    ideal = -(normal.cdf(points + 0.5) - normal.cdf(points - 0.5)).log2().sum(1).mean()
    assert 1 < mean_bits(gibq.ConditionalQuantizer(0).compress(y, scales, means)) / ideal < 1.02


@pytest.mark.parametrize(("states", "most"), [(1, 1.10), (8, 1.05), (32, 1.04)])
def test_gaussian_tables_come_near_the_bound(states, most):
    assert 1 < cost(gibq.ConditionalQuantizer(states), *latent(2, 60_000)) < most


def test_a_fit_learns_that_the_scales_are_off():
    def sparse():
        y, scales, means = latent(4, 30_000)
        return means + (y - means) * (torch.rand(y.shape) < 0.3), scales, means

    held_out, quantizer = sparse(), gibq.ConditionalQuantizer()
    before = mean_bits(quantizer.compress(*held_out))
    receiver = gibq.ConditionalQuantizer(states=4, step=3.0)
    receiver.load_state_dict(quantizer.fit([sparse(), sparse()]).state_dict())
    packets = quantizer.compress(*held_out)
    assert mean_bits(packets) < 0.85 * before
    assert torch.equal(receiver.decompress(packets, *held_out[1:]), quantizer(*held_out))


def test_a_fit_on_a_few_values_warns_and_does_no_harm():
    held_out, quantizer = latent(2, 20_000), gibq.ConditionalQuantizer()
    with pytest.warns(gibq.FitWarning, match="only 60 values"):
        quantizer.fit(*latent(2, 30))
    assert cost(quantizer, *held_out) < 1.05


@each_size
def test_the_error_follows_the_step(states):
    y, scales, means = latent(2, 20_000, low=8)
    steps = torch.tensor([[1.0], [0.25]])
    quantizer = gibq.ConditionalQuantizer(states)
    decoded = quantizer.decompress(quantizer.compress(y, scales, means, step=steps), scales, means, step=steps)
    torch.testing.assert_close((decoded - y).square().mean(1), steps[:, 0] ** 2 / 12, rtol=0.12, atol=0)


@each_size
def test_weights_move_bits_to_a_region_without_the_receiver_knowing(states):
    y, scales, means = latent(2, 8, 40, 40, high=2)
    weights, quantizer = torch.where(torch.arange(40) < 10, 4.0, 0.05), gibq.ConditionalQuantizer(states)
    even, uneven = (quantizer.compress(y, scales, means, given) for given in (None, weights))
    before, after = (
        (quantizer.decompress(each, scales, means) - y).square()[..., :10].mean() for each in (even, uneven)
    )
    assert after < 0.9 * before and mean_bits(uneven) < 0.9 * mean_bits(even)


@pytest.mark.slow
def test_training_on_its_bits_finds_the_true_scale_and_mean():
    y = 3 + 5 * torch.randn(4, 2000)
    log_scale, mean = torch.zeros(1, 1, requires_grad=True), torch.zeros(1, 1, requires_grad=True)
    quantizer, optimizer = gibq.ConditionalQuantizer(8), torch.optim.Adam([log_scale, mean], 0.1)
    for _ in range(150):
        optimizer.zero_grad()
        quantizer.quantize(y, log_scale.exp(), mean).bits.mean().backward()
        optimizer.step()
    assert (log_scale.exp().item(), mean.item()) == pytest.approx((5, 3), rel=0.08)


def test_gradients_pass_through_and_pull_the_latent_towards_its_means():
    y, scales, means = latent(2, 500)
    result = gibq.ConditionalQuantizer().quantize(y.requires_grad_(), scales, means)
    assert torch.equal(torch.autograd.grad(result.values.sum(), y)[0], torch.ones_like(y))
    assert torch.equal(torch.autograd.grad(result.bits.sum(), y)[0].sign(), (y - means).sign())


@pytest.mark.parametrize("tolerance", [1e-5, 1e-3, 1e-2])
@pytest.mark.parametrize("crowded", [False, True])
def test_scales_that_differ_within_the_tolerance_decode_alike(tolerance, crowded):
    y, scales, means = latent(4, 50_000)
    scales = torch.where(torch.rand(y.shape) < 0.9, 0.55 * 2 ** (1 / 12), scales) if crowded else scales
    quantizer = gibq.ConditionalQuantizer(tolerance=tolerance, checksum=True)
    theirs = scales * (1 + tolerance * torch.randn(y.shape).sign())
    assert torch.equal(
        quantizer.decompress(quantizer.compress(y, scales, means), theirs, means), quantizer(y, scales, means)
    )


def test_a_checksum_catches_damage_and_other_scales():
    y, scales, means = latent(1, 3000)
    careful, careless, rng = gibq.ConditionalQuantizer(checksum=True), gibq.ConditionalQuantizer(), random.Random(0)
    [packet] = careful.compress(y, scales, means)
    with pytest.raises(gibq.PacketError, match="other tables or scales"):
        careful.decompress([packet], 1.01 * scales, means)
    outcomes = set()
    for _ in range(100):
        place = rng.randrange(len(packet))
        damaged = rng.choice([packet[:place], packet[:place] + bytes([packet[place] ^ 4]) + packet[place + 1 :]])
        with pytest.raises(gibq.PacketError):
            careful.decompress([damaged], scales, means)
        try:
            outcomes.add(bool(careless.decompress([damaged], scales, means).isfinite().all()))
        except gibq.PacketError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


def test_it_is_a_quantizer_that_cannot_stand_for_one_of_features():
    from torch_gibq.integrations.vector_quantize import VectorQuantizeAdapter

    quantizer = gibq.ConditionalQuantizer(4)
    assert isinstance(quantizer, gibq.Quantizer)
    with pytest.raises(ValueError, match="quantizer of features, but got a ConditionalQuantizer"):
        VectorQuantizeAdapter(quantizer)
    with pytest.raises(ValueError, match="quantizer of features, but got a ConditionalQuantizer"):
        gibq.TaskCodec(gibq.GIBProjection(4, 1), quantizer, 2)


def test_outliers_odd_scales_and_lost_packets():
    y, scales, means = latent(2, 6)
    y[0, :2], scales[0] = torch.tensor([1e5, -3e4]), torch.tensor([0.11, 0, -1, 1e-30, 1e30, 1])
    quantizer = gibq.ConditionalQuantizer()
    decoded = quantizer.decompress([quantizer.compress(y, scales, means)[0], None], scales, means)
    assert (decoded[0, :2] - y[0, :2]).abs().max() < 2
    assert torch.equal(decoded[1], means[1])


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_it_follows_the_dtype_of_its_inputs(dtype):
    y, scales, means = (each.to(dtype) for each in latent(2, 100))
    quantizer = gibq.ConditionalQuantizer().to(dtype)
    decoded = quantizer.decompress(quantizer.compress(y, scales, means), scales, means)
    assert decoded.dtype == dtype and torch.equal(decoded, quantizer(y, scales, means))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_coded_in_float32_also_without_means(dtype):
    scales = torch.full((2, 300), 400.0, dtype=dtype)
    y, quantizer = scales * torch.randn(scales.shape, dtype=dtype), gibq.ConditionalQuantizer(4, step=0.01)
    assert quantizer.compress(y, scales) == quantizer.compress(y.float(), scales.float())
    torch.testing.assert_close(quantizer(y, scales), y, atol=0.02, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("states", [1, 4])
def test_it_compiles(states):
    quantizer, inputs = gibq.ConditionalQuantizer(states), latent(2, 12)
    torch.testing.assert_close(torch.compile(quantizer, fullgraph=True, backend="eager")(*inputs), quantizer(*inputs))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda q, y, s: gibq.ConditionalQuantizer(states=3), "states must be"),
        (lambda q, y, s: gibq.ConditionalQuantizer(step=0), "step must be"),
        (lambda q, y, s: q(y, s[:, :3]), "does not broadcast"),
        (lambda q, y, s: q(y, s, weights=-s), "weights must be"),
        (lambda q, y, s: q.compress(y * math.nan, s), "NaN"),
        (lambda q, y, s: q.compress(y * 1e9, s), "steps from"),
        (lambda q, y, s: q.decompress([b""] * 3, s), "3 packets"),
        (lambda q, y, s: q.fit(y, s * math.inf), "NaN or inf"),
        (lambda q, y, s: q.fit([]), "empty"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(call, message):
    quantizer = gibq.ConditionalQuantizer(4)
    before = snapshot(quantizer)
    with pytest.raises(ValueError, match=message):
        call(quantizer, *latent(2, 8)[:2])
    assert has_state(quantizer, before)
