"""The learned codebook: its loss, and codes that stay in use."""

import pytest
import torch

import torch_gibq as gibq


def train(layer, steps, batch):
    optimizer = torch.optim.Adam(layer.parameters(), 0.01)
    for _ in range(steps):
        optimizer.zero_grad()
        layer.quantize(torch.randn(batch, layer.num_features)).loss.backward()
        optimizer.step()


def with_far_codes():
    layer = gibq.VMIVQ(2, 1, 5).fit(torch.randn(4000, 2))
    layer.codebook.data[::2] += 100
    return layer


def test_the_loss_has_the_gradients_of_the_codebook_and_commitment_terms():
    layer, z = gibq.VMIVQ(6, 2, 3, commitment=0.4).eval(), torch.randn(50, 6, requires_grad=True)
    result = layer.quantize(z)
    result.loss.backward()
    tokens, codebook = z.detach().view(-1, 3), layer.codebook.detach()
    nearest = torch.cdist(tokens, codebook).argmin(1)
    error = tokens - codebook[nearest]
    assert torch.equal(result.symbols.flatten(), nearest)
    torch.testing.assert_close(result.loss, 1.4 * error.square().mean())
    torch.testing.assert_close(z.grad.view(-1, 3), 0.8 * error / 300)
    torch.testing.assert_close(layer.codebook.grad, torch.zeros(8, 3).index_add(0, nearest, -2 * error / 300))


@pytest.mark.slow
def test_it_trains_from_scratch_to_near_k_means():
    layer, z = gibq.VMIVQ(4, 2, 4), torch.randn(4000, 4)
    train(layer, 300, 128)
    assert (layer(z) - z).square().mean() < 1.1 * (gibq.VMIVQ(4, 2, 4).fit(z)(z) - z).square().mean()


@pytest.mark.parametrize("steps", [1, 200])
def test_batches_far_smaller_than_the_codebook_replace_no_healthy_code(steps):
    layer = gibq.VMIVQ(2, 1, 8).fit(torch.randn(20_000, 2))
    before = layer.codebook.clone()
    for _ in range(steps):
        layer.quantize(torch.randn(8, 2)).loss.backward()
    assert torch.equal(layer.codebook, before)
    assert layer.usage() == 1
    assert layer.usage(torch.randn(50_000, 2)) == 1


def test_dead_codes_return_and_stay():
    layer = with_far_codes()
    assert layer.usage(torch.randn(4000, 2)) == 0.5
    for _ in range(2):
        train(layer, 60, 64)
        assert layer.usage(torch.randn(4000, 2)) == 1
        assert layer.usage() == 1


def test_revival_moves_only_dead_codes_and_draws_no_random_number():
    layer, z = with_far_codes(), torch.randn(2000, 2)
    healthy, random_state = layer.codebook[1::2].clone(), torch.get_rng_state()
    layer(z).sum().backward()
    assert torch.equal(layer.codebook[1::2], healthy)
    assert (layer.codebook[::2, None] == z).all(-1).any(-1).all()
    assert torch.equal(torch.get_rng_state(), random_state)


@pytest.mark.slow
def test_revive_does_for_a_compiled_layer_what_the_backward_pass_does_in_eager_mode():
    eager, compiled, z = with_far_codes(), gibq.VMIVQ(2, 1, 5), torch.randn(2000, 2)
    compiled.load_state_dict(eager.state_dict())
    eager(z).sum().backward()
    torch.compiler.reset()
    torch.compile(compiled, fullgraph=True, backend="aot_eager")(z).sum().backward()
    compiled.revive(z)
    assert compiled.usage(z) == 1
    torch.testing.assert_close(compiled.state_dict(), eager.state_dict(), atol=0, rtol=0)
