"""`bits` is the mean length of real packets on new data like that of the fit."""

import pytest
import torch
from support import BITS, FIXED_RATE, VARIABLE_RATE, build, each, fitted, has_state, held_out, mean_bits, task


def student_t(*shape):
    return torch.distributions.StudentT(3.0).sample(shape)


def rectified(*shape):
    return (torch.randn(shape) - 0.5).relu()


@pytest.mark.slow
@each(VARIABLE_RATE)
@pytest.mark.parametrize(("bits", "draw"), [(12, student_t), (12, rectified), (48, student_t), (48, rectified)])
def test_budget_holds_on_features_that_are_not_gaussian(name, bits, draw):
    x, z = draw(2, 20_000, 8) * torch.linspace(2, 0.5, 8)  # Enough that sampling moves a mean by under 1%.
    assert mean_bits(build(name, 8, bits).fit(x).compress(z)) == pytest.approx(bits, rel=0.02)


@pytest.mark.slow
@each(VARIABLE_RATE)
@pytest.mark.parametrize("bits", [32, 128])
def test_budget_holds_after_200_samples(name, bits):
    x, z = (torch.randn(4200, 32) * torch.linspace(2, 0.5, 32)).split([200, 4000])
    assert mean_bits(build(name, 32, bits).fit(x).compress(z)) == pytest.approx(bits, rel=0.04)


@pytest.mark.slow
@each(VARIABLE_RATE)
@pytest.mark.parametrize("bits", [40, 400])
def test_budget_counts_all_positions_of_a_map(name, bits):
    layer = build(name, bits=bits, dim=1).fit(task(20_000)[0].view(-1, 5, 5, 8).movedim(-1, 1))
    assert mean_bits(layer.compress(held_out(2000, 5, 5).movedim(-1, 1))) == pytest.approx(bits, rel=0.03)


@pytest.mark.slow
@each(VARIABLE_RATE)
def test_budget_counts_only_the_real_positions_of_sequences(name):
    mask = torch.arange(10) < (torch.arange(1000) % 10 + 1)[:, None]
    layer = build(name, bits=80).fit([(task(10_000)[0].view(-1, 10, 8), None, mask)])
    assert mean_bits(layer.compress(held_out(1000, 10), mask)) == pytest.approx(80, rel=0.02)


@each(VARIABLE_RATE)
def test_budget_includes_the_checksum(name):
    packets = fitted(name, BITS + 32, checksum=True).compress(held_out(4000))
    assert mean_bits(packets) == pytest.approx(BITS + 32, abs=0.02 * BITS)


@each(VARIABLE_RATE)
def test_rebudget_follows_drift_and_keeps_the_relative_steps(name):
    def drift(z):
        return z * torch.linspace(6, 2, 8) + 5

    layer, z = fitted(name), drift(held_out(4000))
    sent, step = layer.sent.clone(), layer.step.clone()
    assert mean_bits(layer.compress(z)) > 1.5 * BITS
    layer.rebudget(drift(task()[0]))
    assert mean_bits(layer.compress(z)) == pytest.approx(BITS, rel=0.02)
    assert torch.equal(layer.sent, sent)
    torch.testing.assert_close(layer.step / layer.step[0], step / step[0])


@each(VARIABLE_RATE)
def test_rebudget_survives_features_that_have_died(name):
    x, z = task()[0], held_out(4000)
    x[:, :5] = z[:, :5] = 0
    layer = fitted(name).rebudget(x)
    assert mean_bits(layer.compress(z)) == pytest.approx(BITS, rel=0.02)
    # They may come back to life.
    assert torch.equal(layer.decompress(layer.compress(held_out(9))), layer(held_out(9)))


@each(VARIABLE_RATE)
def test_rebudget_on_constant_data_keeps_the_steps(name):
    assert torch.equal(fitted(name).rebudget(torch.ones(100, 8)).step, fitted(name).step)


@each(VARIABLE_RATE)
def test_rebudget_with_nothing_to_send_stays_empty(name):
    assert fitted(name, 0).rebudget(task()[0]).compress(held_out(1)) == [b""]


@each(FIXED_RATE)
def test_a_fixed_rate_is_always_on_budget(name):
    layer = fitted(name).rebudget(9 * held_out(100))
    assert has_state(layer, fitted(name).state_dict())
    assert {8 * len(packet) for packet in layer.compress(9 * held_out(100))} == {BITS} == {layer.bits}
