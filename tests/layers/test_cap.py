"""A capped layer keeps every packet within its limit, and loses little by it."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import CAPPED, FEATURES, build, each, fitted, held_out, nmse, task

import torch_gibq as gibq
from torch_gibq.recipes.data import gaussian_model, sample_gaussian
from torch_gibq.theory.information import task_rate_bound

CHANGES = {
    "usual": lambda z: z,
    "shifted": lambda z: z + 40,
    "scaled": lambda z: 100 * z,
    "heavy-tailed": lambda z: z * torch.empty_like(z).cauchy_(),
    "tiny": lambda z: 1e-30 * z,
    "largest": lambda z: z.sign() * torch.finfo(z.dtype).max,
}


@pytest.mark.slow
@each(CAPPED)
@pytest.mark.parametrize("checksum", [False, True])
@settings(max_examples=40)
@given(
    change=st.sampled_from(list(CHANGES)),
    shape=st.lists(st.integers(0, 12), max_size=2),
    is_masked=st.booleans(),
    seed=st.integers(0, 999),
)
def test_no_packet_passes_its_limit_for_any_input(name, checksum, change, shape, is_masked, seed):
    torch.manual_seed(seed)
    layer, z = fitted(name, 100, checksum=checksum), CHANGES[change](held_out(6, *shape))
    mask = torch.rand(6, *shape) < 0.5 if is_masked else None
    assert max(map(len, layer.compress(z, mask))) <= 12
    limits = torch.randint(4 * checksum, 13, (6,))
    packets = layer.compress(z, mask, max_bytes=limits)
    assert all(len(packet) <= limit for packet, limit in zip(packets, limits, strict=True))
    decoded = layer.decompress([packet.ljust(12, b"\0") for packet in packets], shape, mask)
    assert decoded.isfinite().all() and torch.equal(decoded, layer(z, mask, max_bytes=limits))


@pytest.mark.slow
@each(CAPPED)
@pytest.mark.parametrize(("scale", "wasted_bits"), [(1, 20), (3, 28), (100, 40)])
def test_further_bytes_lower_the_error_also_on_inputs_unlike_the_fit(name, scale, wasted_bits):
    layer, z = fitted(name, 64), scale * held_out(2000)
    errors = [nmse(layer.decompress(layer.compress(z, max_bytes=size)), z) for size in (4, 6, 8)]
    assert errors == sorted(errors, reverse=True) and errors[-1] < 4 ** (-(64 - wasted_bits) / FEATURES)


@pytest.mark.slow
def test_the_trellis_stays_near_the_bound_at_every_rate_from_one_fit():
    known = gaussian_model()
    data = sample_gaussian(known, num_train=20_000, num_test=5000)
    moments = gibq.Moments.from_covariances(known.cov_x, known.cov_y, known.cov_xy)
    codec = gibq.fit_codec(data.train.x, data.train.y, 200, quantizer="trellis", cap=True)
    for bits, most in ((96, 1.23), (200, 1.16)):
        error = nmse(codec.decompress(codec.compress(data.test.x, max_bytes=bits // 8)), data.test.y)
        assert bits < most * task_rate_bound(moments, error)


@each([*CAPPED, "ecdq", "block_vq"])
def test_a_lost_packet_gives_the_mean_and_spares_the_others(name):
    layer, z = fitted(name), held_out(2)
    decoded = layer.decompress([layer.compress(z)[0], None])
    assert torch.equal(decoded[0], layer(z)[0])
    torch.testing.assert_close(decoded[1], task()[0].mean(0), atol=0.02, rtol=0)


@pytest.mark.slow
@each(CAPPED)
def test_any_bytes_decode_to_finite_values_or_are_refused(name):
    layer, outcomes = fitted(name, 100), set()
    for length in torch.randint(40, (300,)).tolist():
        try:
            outcomes.add(bool(layer.decompress([bytes(torch.randint(256, (length,)).tolist())]).isfinite().all()))
        except gibq.PacketError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


@pytest.mark.slow
def test_an_encoder_learns_through_the_cap():
    x, y = task()
    model = torch.nn.Sequential(torch.nn.Linear(8, 8), build("trellis_capped"), torch.nn.Linear(8, 8))
    gibq.calibrate(model, x)
    optimizer = torch.optim.Adam(model.parameters(), 2e-2)
    for epoch in torch.randint(len(x), (4, 50, 64)):
        # A capped layer keeps the statistics of its fit, so it is fitted again as the encoder moves away from them.
        gibq.calibrate(model, x, rebudget=True)
        for batch in epoch:
            optimizer.zero_grad()
            torch.nn.functional.mse_loss(model(x[batch]), y[batch]).backward()
            optimizer.step()
    x, y = task(seed=1)
    assert nmse(model[2](model[1].decompress(model[1].compress(model[0](x)))), y) < 0.15


@pytest.mark.parametrize(
    ("max_bytes", "message"),
    [(3, "needs 4 for its checksum"), (13, "the cap is 12"), (-1, "whole number"), (4.5, "whole"), ([5, 6, 7], "or 2")],
)
def test_a_bad_limit_is_named(max_bytes, message):
    with pytest.raises(ValueError, match=message):
        fitted("trellis_capped", 100, checksum=True).compress(held_out(2), max_bytes=max_bytes)
