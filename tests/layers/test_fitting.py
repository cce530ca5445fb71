"""Fitting gives a sensible layer from awkward data, or an error that names the cause."""

import tracemalloc

import numpy as np
import pytest
import torch
from support import (
    BITS,
    FEATURES,
    FIXED_RATE,
    LAYERS,
    QUANTIZERS,
    VARIABLE_RATE,
    build,
    each,
    fitted,
    has_state,
    held_out,
    mean_bits,
    nmse,
    snapshot,
    task,
)

import torch_gibq as gibq
from torch_gibq.fitting.reservoir import Reservoir


def task_error(layer, x, y):
    """The NMSE of the best affine map from the layer's output to y."""
    output = layer.eval()(x).detach().double()
    assert output.isfinite().all()
    centred, target = output - output.mean(0), y.double() - y.double().mean(0)
    return nmse(centred @ torch.linalg.lstsq(centred, target, rcond=1e-6, driver="gelsd").solution, target)


@pytest.mark.slow
@each(LAYERS)
def test_fewer_samples_than_features_fit(name):
    x = torch.randn(20, 3) @ torch.randn(3, 40) + 0.1 * torch.randn(20, 40)
    y = x[:, :3] + 0.1 * torch.randn(20, 3)
    layer = build(name, 40, 40, targets=3).fit(x, y).eval()
    assert layer(torch.randn(50, 40)).isfinite().all()
    assert layer(x).std(0).max() > 0.1


@pytest.mark.slow
@each(LAYERS)
def test_constant_and_duplicate_features_fit(name):
    x, y = task(1000)
    x[:, 1], x[:, 2], x[:, 5] = 0, 1e-1, x[:, 4]
    assert task_error(build(name).fit(x, y), x, y) < task_error(torch.nn.Identity(), x, y) + 0.05


def test_a_block_of_constant_features_needs_no_codes_of_its_own():
    x = torch.cat([torch.randn(500, 1), torch.full((500, 1), 3.0)], 1)
    assert torch.equal(gibq.BlockVQ(2, 2, 3, shared_codebook=False).fit(x)(x)[:, 1], x[:, 1])


@pytest.mark.slow
@each([*VARIABLE_RATE, "projection", "codec"])
def test_labels_with_a_missing_class_equal_one_hot_targets(name):
    x, _ = task(1000)
    labels = torch.tensor([0, 1, 3])[x[:, 2:5].argmax(1)]
    one_hot = torch.nn.functional.one_hot(labels).float()
    layer = build(name, targets=4).fit(x, labels)
    assert has_state(layer, build(name, targets=4).fit(x, one_hot).state_dict())
    assert task_error(layer, x, one_hot) < task_error(torch.nn.Identity(), x, one_hot) + 0.02


@each(FIXED_RATE)
def test_codebooks_fit_to_labels_with_a_missing_class(name):
    x, _ = task(1000)
    assert nmse(build(name).fit(x, 2 * (x[:, 0] > 0))(x), x) < 0.1


@pytest.mark.slow
@each(LAYERS)
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_scale_of_the_data_does_not_matter(name, scale):
    (x, y), (new_x, new_y) = task(), task(seed=1)
    error = task_error(build(name).fit(scale * x, y / scale), scale * new_x, new_y)
    assert error == pytest.approx(task_error(fitted(name), new_x, new_y), rel=0.1)


@each(FIXED_RATE)
def test_too_few_vectors_for_the_codes_give_both_numbers(name):
    with pytest.raises(ValueError, match="256 codes to 16 vectors"):
        build(name, 2, 8).fit(torch.randn(16, 2))
    with pytest.raises(ValueError, match="256 codes to 16 distinct vectors"):
        build(name, 2, 8).fit(torch.randn(16, 2).repeat(100, 1))


@each([*QUANTIZERS, "codec"])
def test_a_budget_of_zero_sends_nothing_and_gives_the_mean(name):
    layer, z = fitted(name, 0), held_out(3).requires_grad_()
    assert layer.compress(z) == [b""] * 3
    assert torch.equal(layer.decompress([b""] * 3), layer(z))
    x, y = task()
    mean = {"codec": y.mean(0), "vmivq": x.view(-1, 2).mean(0).repeat(4)}.get(name, x.mean(0))
    torch.testing.assert_close(layer(z)[0], mean, atol=0.2, rtol=0)
    layer.train()(z).sum().backward()
    assert z.grad.isfinite().all()


@pytest.mark.slow
@each(VARIABLE_RATE)
def test_a_budget_beyond_all_use_is_nearly_lossless(name):
    layer, z = fitted(name, 100_000), held_out(200)
    packets = layer.compress(z)
    assert nmse(layer.decompress(packets), z) < 1e-7
    assert mean_bits(packets) < 32 * FEATURES


@pytest.mark.slow
@each(VARIABLE_RATE)
def test_features_that_the_task_ignores_get_no_bits(name):
    x, _ = task()
    layer, z = build(name, bits=10).fit(x, x[:, 6:] + 0.05 * torch.randn(3000, 2)).eval(), held_out(100)
    at_mean = (layer(z) - x.mean(0)).abs().amax(0) < 1e-5
    assert at_mean[:6].sum() >= 5  # One may get what is left over between two operating points.
    assert nmse(layer(z)[:, 6:], z[:, 6:]) < 0.03


@pytest.mark.slow
@each(["ecdq", "d4", "trellis"])
@pytest.mark.parametrize("rule", ["mi", "gib", "mse", "reverse_waterfilling", "entropy"])
def test_every_rule_meets_the_budget(name, rule):
    assert mean_bits(fitted(name, rule=rule).compress(held_out(4000))) == pytest.approx(BITS, rel=0.02)


@pytest.mark.slow
@each(["ecdq_centroids", "block_vq", "projection", "codec"])
def test_tensors_arrays_and_batches_fit_alike(name):
    (x, y), z = task(), held_out(200)
    batches = list(zip(x.split(700), y.split(700), strict=True))
    for data in ((x.numpy(), y.numpy()), (iter(batches),), ([{"x": x, "y": y} for x, y in batches],)):
        assert nmse(build(name).fit(*data).eval()(z), fitted(name)(z).detach()) < 1e-6


@pytest.mark.slow
@each(LAYERS)
def test_fitting_repeats_and_leaves_the_global_state_alone(name):
    layer, expected = build(name), fitted(name).state_dict()
    data, random_state = task(), torch.get_rng_state()
    with torch.inference_mode(), torch.autocast("cpu"):
        assert layer.fit(*data) is layer
    assert has_state(layer, expected)
    assert layer.training
    assert torch.equal(torch.get_rng_state(), random_state)
    layer(held_out(4).requires_grad_()).sum().backward()


def test_a_codec_from_inference_mode_can_be_trained():
    with torch.inference_mode():
        codec = gibq.fit_codec(*task(500), BITS)
    codec(held_out(4)).sum().backward()
    assert all(parameter.grad.any() for parameter in codec.parameters())


@pytest.mark.slow
@each(LAYERS)
def test_masked_padding_is_left_out_of_the_fit(name):
    x, y = (part[:, None] for part in task())
    padded_x, padded_y = (torch.cat([part, torch.full_like(part, torch.nan)], 1) for part in (x, y))
    mask = torch.tensor([True, False]).expand(len(x), 2)
    assert has_state(build(name).fit([(padded_x, padded_y, mask)]), fitted(name).state_dict())


@each(LAYERS)
@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (torch.full((9, 8), torch.nan), torch.ones(9, 8), "x holds NaN"),
        (torch.ones(9, 8), torch.full((9, 8), torch.inf), "y holds NaN or infinite"),
        (torch.ones(9, 5), torch.ones(9, 8), r"8 features on dimension -1, but got shape \(9, 5\)"),
        (torch.ones(9, 8), torch.ones(7, 8), r"9 samples, but y has shape \(7, 8\)"),
        (torch.ones(9, 8), -torch.ones(9).long(), "labels must lie from 0"),
        (torch.ones(1, 8), torch.ones(1, 8), "at least 2"),
        (torch.ones(9, 8).double() * 1e60, torch.ones(9, 8), "float32"),
        ([], None, "gave 0"),
        ("x.npz", None, "is a str"),
    ],
)
def test_a_refused_fit_names_the_cause_and_changes_nothing(name, x, y, message):
    layer = fitted(name)
    before = snapshot(layer)
    with pytest.raises(ValueError, match=f"^{type(layer).__name__}: .*{message}"):
        layer.fit(x, y)
    assert has_state(layer, before)


@each(["block_vq", "vmivq", "projection", "codec"])
def test_a_fit_that_fails_late_changes_nothing(name):
    layer = fitted(name)
    before = snapshot(layer)
    with pytest.raises(ValueError, match=r"distinct vectors|predicts nothing"):
        layer.fit(torch.ones(300, 8), torch.randn(300, 8))
    assert has_state(layer, before)


@pytest.mark.slow
@each(["ecdq_centroids", "block_vq", "projection", "codec"])
def test_ten_times_the_samples_take_the_same_memory(name):
    def peak(batches):
        # tracemalloc sees NumPy's memory, which holds the batches and the sample of rows, but not torch's.
        random = np.random.default_rng(0)
        stream = (random.standard_normal((5000, 8)) for _ in range(batches))
        tracemalloc.start()
        try:
            build(name).fit((x, x + 1) for x in stream)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    fitted(name)  # Loads the compiled loops.
    assert peak(80) < 1.1 * peak(8)


def test_the_sample_of_rows_is_bounded_and_uniform_however_they_are_batched():
    rows = torch.arange(100_000.0)[:, None]
    whole, pieces = Reservoir(2000, 10**6, 1), Reservoir(10**6, 2000, 1)
    whole.add(rows)
    for piece in rows.split(777):
        pieces.add(piece)
    assert torch.equal(whole.rows(), pieces.rows())
    assert len(whole.rows().unique()) == 2000
    assert (whole.rows().histc(10, 0, 100_000) - 200).abs().max() < 50
