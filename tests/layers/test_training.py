"""Layers train under mixed precision, checkpointing, masks and bad batches."""

import copy
import gc
import tracemalloc

import pytest
import torch
from support import (
    CONTEXTUAL,
    FEATURES,
    LAYERS,
    QUANTIZERS,
    VARIABLE_RATE,
    build,
    each,
    fitted,
    has_state,
    held_out,
    snapshot,
    task,
)
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_gibq as gibq


def objective(layer, z):
    """A loss that reaches everything differentiable in the layer."""
    if not isinstance(layer, gibq.Quantizer):
        return layer(z).float().square().mean()
    result = layer.quantize(z)
    return result.values.float().square().mean() + result.loss + 0.01 * result.bits.mean()


def has_finite_gradients(module):
    return all(parameter.grad.isfinite().all() for parameter in module.parameters())


@pytest.mark.slow
@each([*LAYERS, *CONTEXTUAL])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_autocast_trains_and_changes_no_result(name, dtype):
    encoder, layer = nn.Linear(8, 8), fitted(name)
    with torch.autocast("cpu", dtype):
        z = encoder(held_out(64))
        output, loss = layer(z), objective(layer.train(), z)
    loss.backward()
    assert output.dtype == (torch.float32 if name == "codec" else dtype)
    assert torch.equal(output, layer.eval()(z))
    assert has_finite_gradients(encoder) and has_finite_gradients(layer)


@pytest.mark.slow
@each([*LAYERS, "context"])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_a_cast_of_the_parent_keeps_the_packets(name, dtype):
    layer, z = fitted(name), held_out(64).to(dtype).requires_grad_()
    model = nn.Sequential(layer).to(dtype)
    assert model(z).dtype == dtype
    if name != "projection":
        packets = layer.compress(z)
        assert packets == fitted(name).compress(z)
        assert torch.equal(layer.decompress(packets), model(z))
    objective(layer.train(), z).backward()
    assert z.grad.isfinite().all() and has_finite_gradients(layer)


@pytest.mark.slow
@each(LAYERS)
def test_a_layer_fits_after_a_cast(name):
    x, y = task()
    for dtype in (torch.bfloat16, torch.float64):
        layer = build(name).to(dtype).fit(x, y).float().eval()
        torch.testing.assert_close(layer(x[:50]), fitted(name)(x[:50]), atol=0.05, rtol=0)


@pytest.mark.slow
@each(LAYERS)
def test_float64_as_the_default_dtype_works(name):
    x, y = (part.double() for part in task(500))
    torch.set_default_dtype(torch.float64)
    try:
        layer = build(name).fit(x, y)
        assert objective(layer, x).isfinite()
        assert layer.eval()(x).dtype == torch.float64
        assert name == "projection" or torch.equal(layer.decompress(layer.compress(x)), layer(x))
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.slow
@each([*LAYERS, *CONTEXTUAL])
@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
@pytest.mark.parametrize("place", ["input", "gradient"])
def test_a_batch_that_is_not_finite_shows_and_leaves_the_state(name, poison, place):
    layer, z = fitted(name).train(), 0.1 * held_out(3000)  # Enough to revive the codes that it passes by.
    before = snapshot(layer)
    if place == "input":
        z[0] = poison
    loss = objective(layer, z.requires_grad_()) * (poison if place == "gradient" else 1)
    loss.backward()
    assert not loss.isfinite()
    assert has_state(layer, before)


@each([*QUANTIZERS, *CONTEXTUAL])
@pytest.mark.parametrize("distance", [1e4, 1e12])
def test_far_values_have_finite_bits_and_a_pull_back(name, distance):
    z = (distance * held_out(4).sign()).requires_grad_()
    result = fitted(name).train().quantize(z)
    (result.bits.sum() + result.loss).backward()
    assert all(part.isfinite().all() for part in (*result, z.grad))
    assert (z.grad * z > 0).all()


@each(VARIABLE_RATE)
def test_a_step_near_zero_has_finite_bits_with_a_gradient(name):
    layer, z = build(name).fit(1e-12 * task(300)[0]), held_out(4).requires_grad_()
    bits = layer.quantize(z).bits
    bits.sum().backward()
    assert bits.isfinite().all() and z.grad.isfinite().all() and z.grad.all()


@each([*LAYERS, "context"])
@pytest.mark.parametrize("frozen", [False, True])
def test_an_eval_layer_inside_a_model_passes_gradients_and_keeps_its_state(name, frozen):
    layer = fitted(name).requires_grad_(not frozen)
    model, before = nn.Sequential(nn.Linear(8, 8), layer, nn.Linear(8, 1)), snapshot(layer)
    with torch.inference_mode():  # As in Lightning's sanity validation.
        model(held_out(3000))
    model(held_out(3000)).square().mean().backward()
    assert model[0].weight.grad.all()
    assert has_state(layer, before)


@each([*LAYERS, "context"])
@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_equals_a_plain_run(name, reentrant):
    def run(call):
        torch.manual_seed(1)
        layer, z = fitted(name).train(), (0.3 * held_out(1000)).requires_grad_()
        (call(layer, z).square().mean() + call(lambda z: objective(layer, z), z)).backward()
        return z.grad, [parameter.grad for parameter in layer.parameters()], layer.state_dict()

    plain = run(lambda function, z: function(z))
    torch.testing.assert_close(run(lambda function, z: checkpoint(function, z, use_reentrant=reentrant)), plain)


@pytest.mark.slow
@each(LAYERS)
def test_500_steps_leave_no_tensor_behind_and_the_layer_copies(name):
    layer, z = fitted(name).train(), held_out(8).requires_grad_()

    def tensors_after(steps):
        for _ in range(steps):
            objective(layer, z).backward()
        return sum(type(item) is torch.Tensor for item in gc.get_objects())

    early = tensors_after(5)
    assert tensors_after(495) <= early
    assert all(tensor.grad_fn is None for tensor in layer.buffers())
    assert torch.equal(copy.deepcopy(layer).eval()(z), layer.eval()(z))


@each([*QUANTIZERS, *CONTEXTUAL])
def test_nan_padding_under_a_mask_changes_nothing(name):
    plain, masked = fitted(name).train(name == "vmivq"), fitted(name).train(name == "vmivq")
    z = held_out(6, 3).requires_grad_()
    padded = nn.functional.pad(z.detach(), (0, 0, 0, 2, 0, 1), value=torch.nan).requires_grad_()
    mask = padded[..., 0].isfinite()
    packets = masked.compress(padded, mask)
    assert packets == [*plain.compress(z), b""]

    expected, result = plain.quantize(z), masked.quantize(padded, mask)
    for each_result in (expected, result):
        (each_result.values.square().sum() + each_result.bits.sum() + each_result.loss).backward()
    torch.testing.assert_close(result.loss, expected.loss)
    torch.testing.assert_close(result.bits, nn.functional.pad(expected.bits, (0, 1)))
    torch.testing.assert_close(result.values, nn.functional.pad(expected.values, (0, 0, 0, 2, 0, 1)))
    torch.testing.assert_close(padded.grad, nn.functional.pad(z.grad, (0, 0, 0, 2, 0, 1)))
    assert has_state(masked, plain.state_dict())


@each([*QUANTIZERS, *CONTEXTUAL])
def test_a_batch_that_is_masked_whole_costs_nothing(name):
    layer, z = fitted(name).train(), torch.full((2, 3, 8), torch.nan, requires_grad=True)
    result = layer.quantize(z, torch.zeros(2, 3, dtype=torch.bool))
    (result.values.sum() + result.bits.sum() + result.loss).backward()
    assert not any(part.any() for part in (*result, z.grad))


@pytest.mark.slow
def test_a_million_vectors_against_4096_codes_take_bounded_memory():
    layer, z = gibq.VMIVQ(2, 1, 12), torch.randn(1_000_000, 2)
    layer(z[:2])
    tracemalloc.start()
    try:
        with torch.profiler.profile(profile_memory=True) as profile:
            layer.quantize(z).loss.backward()
        in_numpy = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    in_torch = sum(max(0, event.self_cpu_memory_usage) for event in profile.events())
    assert z.nbytes < in_torch < 50 * z.nbytes  # All distances at once would be 2,048 times the input.
    assert in_numpy < 10 * z.nbytes


@pytest.mark.slow
@each(QUANTIZERS)
def test_a_network_around_both_layers_learns_with_one_optimizer(name):
    (x, y), (new_x, new_y) = task(), task(1000, seed=1)
    projection = fitted("projection")
    model = nn.Sequential(projection, build(name).fit(projection(x), y), nn.Linear(FEATURES, FEATURES))
    optimizer, weight = torch.optim.Adam(model.parameters(), 0.01), projection.weight.clone()
    for batch in torch.randint(3000, (150, 64)):
        optimizer.zero_grad()
        nn.functional.mse_loss(model.train()(x[batch]), y[batch]).backward()
        optimizer.step()
    received = model[2](model[1].decompress(model[1].compress(projection(new_x))))
    assert nn.functional.mse_loss(received, new_y) < 0.2 * new_y.var(0).mean()
    assert not torch.equal(projection.weight, weight)
