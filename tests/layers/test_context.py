"""What is special to the context layer. The suites of all layers check the rest of its contract."""

import copy
import dataclasses
import functools
import math
import pickle
import warnings

import numpy as np
import pytest
import torch
from support import (
    BITS,
    CONTEXTUAL,
    CORRELATION,
    FEATURES,
    build,
    each,
    fitted,
    has_state,
    markov,
    mean_bits,
    run_python,
    sequences,
    snapshot,
    with_random_network,
)
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_avg_fn

import torch_gibq as gibq
from torch_gibq.coding.context.predictor import Weights
from torch_gibq.coding.grid_coder import GridCoder
from torch_gibq.coding.request import Request
from torch_gibq.losses import BitBudget

pytestmark = pytest.mark.filterwarnings("error::torch_gibq.FitWarning")


@functools.cache
def _on_maps(name):
    return build(name).fit(markov(8, 16, 16)).eval()


def on_maps(name="context"):
    return copy.deepcopy(_on_maps(name))


def bits_per_position(layer, z):
    return mean_bits(layer.compress(z)) / z[0, ..., 0].numel()


def error(layer, z, **options):
    return float((layer(z, **options) - z).square().mean())


def shannon_error(bits_per_value):
    """That of `markov` along one dimension, by reverse water-filling over its spectrum."""
    spectrum = (1 - CORRELATION**2) / abs(1 - CORRELATION * np.exp(1j * np.linspace(0, np.pi, 2000))) ** 2
    levels = np.geomspace(1e-4, 10, 1000)[:, None]
    rates = np.log2(spectrum / levels).clip(min=0).mean(1) / 2
    return np.minimum(spectrum, levels).mean(1)[abs(rates - bits_per_value).argmin()]


# Rate and error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most_decibels"), [("context", 1.2), ("context_priced", 2.2), ("context_rounding", 2.2)]
)
def test_a_gauss_markov_process_comes_near_its_shannon_bound(name, most_decibels):
    layer, z = build(name).fit(markov(32, 64)), markov(8, 500, seed=1)
    bound = shannon_error(bits_per_position(layer, z) / FEATURES)
    assert layer.predictor == "linear"
    assert 0 < 10 * math.log10(error(layer, z) / bound) < most_decibels


@pytest.mark.slow
def test_a_quarter_of_a_bit_a_value_still_gains_from_the_context():
    layer, z = build("context", bits=2).fit(markov(32, 64)), markov(32, 64, seed=1)
    assert bits_per_position(layer, z) == pytest.approx(2, rel=0.1)
    assert error(layer, z) < 0.5  # Without a context, Shannon's bound is 0.71.


@pytest.mark.slow
def test_it_beats_the_trellis_where_neighbours_are_alike_and_matches_it_on_white_data():
    trellis, z = gibq.TrellisQuantizer(FEATURES, 64 * BITS).fit(sequences()), sequences(seed=1)
    assert error(fitted("context"), z) < 0.3 * error(trellis, z)

    white, z = torch.randn(2, 32, 64, FEATURES)
    layer = build("context").fit(white)
    assert layer.predictor == "none"
    assert error(layer, z) == pytest.approx(error(trellis.fit(white), z), rel=0.08)


@each(CONTEXTUAL)
@pytest.mark.parametrize(("length", "tolerance"), [(64, 0.02), (1000, 0.03), (21, 0.05)])
def test_the_budget_holds_for_each_position_of_new_sequences(name, length, tolerance):
    z = sequences(4000 // length, length, seed=1)
    assert bits_per_position(fitted(name), z) == pytest.approx(BITS, rel=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(16, 16), (40, 57), (9, 13)])
def test_the_budget_holds_for_each_position_of_new_maps(shape):
    layer, z = on_maps(), markov(4000 // math.prod(shape), *shape, seed=1)
    assert bits_per_position(layer, z) == pytest.approx(BITS, rel=0.05)


@pytest.mark.slow
def test_on_maps_it_beats_the_bound_for_codes_that_look_only_along_rows():
    layer, z = on_maps(), markov(2, 40, 57, seed=1)
    assert error(layer, z) < 0.9 * shannon_error(bits_per_position(layer, z) / FEATURES)


@each(CONTEXTUAL)
def test_bits_are_the_real_length_and_descending_them_shortens_packets(name):
    layer, z = fitted(name), sequences(seed=1).requires_grad_()
    bits = layer.quantize(z).bits
    assert 0 < mean_bits(layer.compress(z)) - bits.mean() < 8
    bits.sum().backward()
    assert mean_bits(layer.compress(z - 0.02 * z.grad)) < 0.99 * bits.mean()


@each(CONTEXTUAL)
def test_the_step_tells_the_error(name):
    layer = fitted(name)
    assert error(layer, sequences(seed=1)) == pytest.approx(layer.step**2 / 12, rel=0.15)


def test_without_states_the_prediction_changes_no_value():
    layer, z = fitted("context_rounding"), sequences(4, seed=1)
    other = with_random_network(fitted("context_rounding"))
    assert torch.equal(other(z), layer(z))
    assert other.compress(z) != layer.compress(z)
    assert (layer(z) - z).abs().max() <= 0.5001 * layer.step


# Packets


@pytest.mark.slow
@each(CONTEXTUAL)
@pytest.mark.parametrize("shape", [(), (0, 3), (1, 1), (7,), (5, 9), (2, 3, 4)])
@pytest.mark.parametrize("masking", [None, "positions", "features"])
def test_a_network_for_maps_round_trips_any_shape_with_nan_padding(name, shape, masking):
    layer, z, mask = with_random_network(on_maps(name)), markov(3, *shape, seed=1), None
    is_real = torch.ones_like(z, dtype=torch.bool)
    if masking:
        mask = torch.rand(z.shape if masking == "features" else z.shape[:-1]) < 0.7
        is_real = mask if masking == "features" else mask[..., None].expand_as(z)
    padded = z.where(is_real, torch.nan)
    result = layer.quantize(padded, mask)
    assert torch.equal(layer.decompress(layer.compress(padded, mask), shape, mask), result.values)
    assert torch.equal(layer.dequantize(result.symbols, mask), result.values)
    assert not result.values[~is_real].any()
    assert ((result.values - z)[is_real].abs() < 3 * layer.step).all()


@pytest.mark.slow
def test_correlated_features_are_rotated_and_round_trip_under_a_feature_mask():
    mixing = torch.randn(FEATURES, FEATURES) * torch.logspace(0, -2, FEATURES)[:, None]
    layer, z = build("context").fit(markov(16, 32) @ mixing), markov(4, 32, seed=1) @ mixing
    mask = torch.rand(z.shape) < 0.7
    decoded = layer.decompress(layer.compress(z.where(mask, torch.nan), mask), (32,), mask)
    assert layer.is_rotated
    assert torch.equal(decoded, layer(z, mask))
    assert (decoded - z)[mask].square().mean() < 1.5 * error(layer, z)


@each(CONTEXTUAL)
def test_a_lost_packet_gives_the_means_and_spares_the_others(name):
    layer, z = fitted(name), sequences(3, seed=1)
    first, _, last = layer.compress(z)
    decoded = layer.decompress([first, None, last], (64,))
    assert torch.equal(decoded[::2], layer(z)[::2])
    torch.testing.assert_close(decoded[1], sequences().mean((0, 1)).expand(64, -1), atol=0.15, rtol=0)


def test_the_checksum_catches_damage_another_layer_and_swapped_sides():
    layer, other, z = on_maps(), with_random_network(on_maps()), markov(1, 2, 3, seed=1)
    layer.checksum = other.checksum = True
    [packet] = layer.compress(z)
    assert torch.equal(layer.decompress([packet + bytes(9)], (2, 3)), layer(z))
    flipped = [packet[:index] + bytes([byte ^ 4]) + packet[index + 1 :] for index, byte in enumerate(packet)]
    cases = [(wrong, (2, 3)) for wrong in (*flipped, packet[:-1], packet + b"\1", b"", *other.compress(z))]
    for wrong, shape in (*cases, (packet, (3, 2)), (packet, (6,))):
        with pytest.raises(gibq.PacketError, match="fails its checksum"):
            layer.decompress([wrong], shape)


@each(CONTEXTUAL)
def test_max_bytes_is_kept_and_filled_from_zero_up(name):
    limits = [0, 1, 2, 3, 5, 10, 25, 60, 150, 400]
    layer, z = fitted(name), sequences(1, seed=1).expand(len(limits), -1, -1)
    packets, result = layer.compress(z, max_bytes=limits), layer.quantize(z, max_bytes=limits)
    assert torch.equal(layer.decompress([packet.ljust(400, b"\0") for packet in packets], (64,)), result.values)
    assert torch.equal(layer.dequantize(result.symbols), result.values)
    for packet, bits, limit in zip(packets, result.bits, limits, strict=True):
        assert 0.9 * limit - 8 <= len(packet) <= limit
        assert bits <= 8 * limit + 16
    errors = (result.values - z).square().mean((1, 2))
    assert errors.max() < 1.2 * (z - layer.mean).square().mean()
    assert (errors[5:].diff() < 0).all()


def test_max_bytes_serves_values_that_the_usual_step_cannot_reach():
    layer, z = fitted("context"), 1e7 * sequences(1, 16, seed=1)
    with pytest.raises(ValueError, match="steps from its feature's mean"):
        layer.compress(z)
    torch.testing.assert_close(layer.decompress(layer.compress(z, max_bytes=10**5), (16,)), z, atol=100, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("checksum", [False, True])
def test_a_cap_holds_for_the_real_positions_of_each_sample(checksum):
    layer, z = fitted("context", cap=True, checksum=checksum), sequences(4, seed=1)
    z = z * torch.tensor([1, 100, 0.3, 1])[:, None, None]
    lengths = torch.tensor([64, 64, 40, 9])
    mask = torch.arange(64) < lengths[:, None]
    packets = layer.compress(z, mask)
    for packet, limit in zip(packets, (lengths * BITS // 8).tolist(), strict=True):
        assert 0.95 * limit - 1 <= len(packet) <= limit
    assert torch.equal(layer.decompress([packet.ljust(200, b"\0") for packet in packets], (64,), mask), layer(z, mask))
    lowered = layer.compress(z, mask, max_bytes=59)
    assert all(40 < len(packet) <= 59 for packet in lowered[:3]) and lowered[3] == packets[3]
    assert layer.compress(z[:0]) == []
    assert not layer.can_drift


def test_a_sample_with_nothing_to_send_is_empty_under_max_bytes():
    layer, z = fitted("context"), sequences(2, 8)
    assert layer.compress(z, torch.zeros(2, 8, dtype=torch.bool), max_bytes=50) == [b"", b""]
    assert layer.compress(z[:, :0], max_bytes=50) == [b"", b""]


def as_arrays(code):
    def converted(holder):
        tensors = {name: value for name, value in vars(holder).items() if isinstance(value, torch.Tensor)}
        return dataclasses.replace(holder, **{name: tensor.numpy() for name, tensor in tensors.items()})

    coder = GridCoder.of(code.coder.grid, converted(code.coder.model))
    return dataclasses.replace(converted(code), coder=coder, weights=Weights(*(each.numpy() for each in code.weights)))


@pytest.mark.slow
@each(CONTEXTUAL)
@pytest.mark.parametrize("room", [None, np.array([0, 30, 90])])
def test_numpy_writes_and_reads_the_packets_of_torch(name, room):
    layer, z, mask = with_random_network(on_maps(name)), markov(3, 5, 7, seed=1), torch.rand(3, 5, 7) < 0.8
    code, request = as_arrays(layer.code), Request(3, 35, mask.view(3, 35, 1).numpy(), room=room, shape=(5, 7))
    packets = layer.compress(z, mask, max_bytes=room)
    assert code.encode(z.view(3, 35, -1).numpy(), request) == packets
    decoded = torch.from_numpy(code.decode(packets, request)).view_as(z)
    assert torch.equal(decoded[mask], layer(z, mask, max_bytes=room)[mask])


RECEIVER = """
import pickle, sys, torch, torch_gibq as gibq
torch.set_num_threads(3)
with open(sys.argv[1], "rb") as file:
    received = pickle.load(file)
layer, decoded = gibq.ContextQuantizer(8, 0), []
for state, packets in received:
    layer.load_state_dict(state)
    decoded.append(layer.decompress(packets, (40, 50)))
torch.save(decoded, sys.argv[2])
"""


@pytest.mark.slow
def test_another_process_with_other_kernels_and_threads_decodes_the_same(tmp_path):
    layers, z = [with_random_network(on_maps(name)) for name in CONTEXTUAL], markov(3, 40, 50, seed=1)
    (tmp_path / "sent").write_bytes(pickle.dumps([(layer.state_dict(), layer.compress(z)) for layer in layers]))
    elsewhere = {"ATEN_CPU_CAPABILITY": "default", "MKL_CBWR": "COMPATIBLE"}
    run_python("-c", RECEIVER, tmp_path / "sent", tmp_path / "decoded", **elsewhere)
    for layer, decoded in zip(layers, torch.load(tmp_path / "decoded", weights_only=True), strict=True):
        torch.testing.assert_close(decoded, layer(z), atol=1e-6 * layer.is_rotated, rtol=0)


# Fitting


@pytest.mark.slow
def test_fit_takes_batches_of_any_lengths_and_leaves_out_their_padding():
    mask = torch.arange(50) < torch.randint(10, 51, (12, 1))
    padded = sequences(12, 50, seed=2).where(mask[..., None], torch.nan)
    batches = iter([sequences(1, 1100), sequences(0, 9), (sequences(9, 33, seed=3), None), (padded, None, mask)])
    layer, z = build("context").fit(batches), sequences(seed=1)
    assert bits_per_position(layer, z) == pytest.approx(BITS, rel=0.04)
    assert error(layer, z) < 1.2 * error(fitted("context"), z)
    assert layer.bits == pytest.approx(BITS * (1100 + 9 * 33 + int(mask.sum())) / 22)


@pytest.mark.slow
def test_a_network_is_kept_only_where_a_linear_predictor_falls_short():
    def bent(seed):
        first, second = markov(12, 256, features=2, seed=seed).unbind(-1)
        return torch.stack([2 * first, 2 * first.abs() + 0.05 * second], -1)

    layer, z = build("context", 2, 8).fit(bent(0)), bent(1)
    assert layer.predictor == "network"
    assert torch.equal(layer.decompress(layer.compress(z), (256,)), layer(z))
    assert bits_per_position(layer, z) == pytest.approx(8, rel=0.04)
    assert build("context", bits=16).fit(markov(48, 64)).predictor == "linear"


def test_plain_vectors_need_no_predictor():
    x, z = torch.randn(2, 1000, FEATURES)
    layer = build("context").fit(x)
    assert layer.predictor == "none"
    assert mean_bits(layer.compress(z)) == pytest.approx(BITS, rel=0.03)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (sequences(1, 2), "only 2 positions"),
        (sequences(1, 20), "only 20 positions"),
        (torch.ones(8, 64, FEATURES), "may be constant"),
        (torch.zeros(8, 64, FEATURES), "may be constant"),
    ],
)
def test_a_poor_fit_warns_and_still_codes_other_data(x, message):
    with pytest.warns(gibq.FitWarning) as caught:
        layer = build("context").fit(x)
    z = sequences(2, seed=1)
    assert any(message in str(warning.message) for warning in caught)
    assert layer.predictor == "none"
    assert torch.equal(layer.decompress(layer.compress(z), (64,)), layer(z))


@pytest.mark.slow
def test_no_bits_give_empty_packets_and_far_too_many_give_the_data():
    x = sequences(8, 32)
    assert build("context", bits=0).fit(x).compress(x) == [b""] * 8
    with pytest.warns(gibq.FitWarning, match="although its budget"):
        layer = build("context", bits=400).fit(x)
    torch.testing.assert_close(layer.decompress(layer.compress(x), (32,)), x, atol=1e-4, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [2.0**-60, 2.0**60])
def test_the_scale_of_the_data_does_not_matter(scale):
    layer, z = build("context").fit(scale * sequences()), sequences(seed=1).double()
    assert error(layer, scale * z) / scale**2 == pytest.approx(error(fitted("context"), z), rel=0.05)


@pytest.mark.slow
def test_float64_data_far_from_zero_keep_their_precision():
    x, z = (sequences(seed=seed).double() + 1e12 / 3 for seed in (0, 1))
    sender, receiver = build("context").fit(x).rebudget(x), build("context").double()
    receiver.load_state_dict(sender.state_dict())
    assert torch.equal(receiver.decompress(sender.compress(z), (64,)), sender(z))
    assert bits_per_position(sender, z) == pytest.approx(BITS, rel=0.02)
    assert error(sender, z) == pytest.approx(error(fitted("context"), sequences(seed=1)), rel=0.05)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([], "at least 2"),
        (torch.full((2, 9, FEATURES), torch.nan), "NaN or infinite"),
        (torch.zeros(2, 9, 5), "8 features"),
        ([sequences(2, 9), markov(2, 3, 3)], "1 position dimensions, and another 2"),
        ([(sequences(2, 9), None, torch.ones(2, 5))], r"mask must have shape \(2, 9\)"),
    ],
)
def test_bad_data_are_named_and_change_nothing(x, message):
    layer = fitted("context")
    with pytest.raises(ValueError, match=f"^ContextQuantizer: .*{message}"):
        layer.fit(x)
    assert has_state(layer, fitted("context").state_dict())


@pytest.mark.parametrize(("name", "value"), [("bits_per_position", -1), ("states", 5), ("cap", "yes"), ("dim", 0)])
def test_bad_settings_are_refused_at_once(name, value):
    with pytest.raises(ValueError, match=f"{name} must"):
        gibq.ContextQuantizer(8, **{"bits_per_position": 8, name: value})


@pytest.mark.slow
def test_the_callers_modes_and_random_numbers_do_not_matter_to_a_fit():
    layer, x, seed = build("context").eval(), sequences(), torch.get_rng_state()
    with torch.inference_mode(), torch.autocast("cpu"), torch.device("meta"):
        decoded = layer.fit(x).decompress(layer.compress(x), (64,))
    assert torch.equal(torch.get_rng_state(), seed)
    assert torch.equal(decoded, fitted("context")(x))


@pytest.mark.slow
def test_float64_as_the_default_dtype_works():
    x, z = sequences().double(), sequences(seed=1).double()
    torch.set_default_dtype(torch.float64)
    try:
        layer = build("context").fit(x)
        decoded = layer.decompress(layer.compress(z), (64,))
        assert torch.equal(decoded, layer(z))
    finally:
        torch.set_default_dtype(torch.float32)
    assert decoded.dtype == torch.float64
    assert error(layer, z) == pytest.approx(error(fitted("context"), z), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "shift"), [(3, 0), (1e-3, 0), (1e3, 0), (1, 100)])
def test_rebudget_follows_the_mean_and_the_scale_and_keeps_the_predictor(scale, shift):
    layer, z = fitted("context"), sequences(seed=1)
    before = error(layer, z)
    layer.rebudget(scale * sequences(seed=2) + shift)
    assert bits_per_position(layer, scale * z + shift) == pytest.approx(BITS, rel=0.02)
    assert error(layer, scale * z + shift) == pytest.approx(scale**2 * before, rel=0.1)
    assert torch.equal(layer.weights, fitted("context").weights)


def test_rebudget_that_keeps_the_values_moves_only_the_level():
    layer, z = fitted("context"), 2 * sequences(seed=1)
    before = snapshot(layer)
    after = layer.rebudget(z, keep_values=True).state_dict()
    assert [key for key in before if not torch.equal(before[key], after[key])] == ["level"]
    assert bits_per_position(layer, z) == pytest.approx(BITS, rel=0.01)


def test_rebudget_refuses_maps_for_sequences_and_sequences_for_maps():
    with pytest.raises(ValueError, match="fitted on sequences, but the data are maps"):
        fitted("context").rebudget(markov(8, 16, 16))
    with pytest.raises(ValueError, match="fitted on maps, but the data are sequences"):
        on_maps().rebudget(sequences())


# In a model


def test_an_average_across_a_rebudget_lies_between_the_two():
    layer, z = with_random_network(fitted("context")), sequences(8, seed=1)
    average = AveragedModel(layer, use_buffers=True, avg_fn=get_ema_avg_fn(0.5))
    average.update_parameters(layer)
    before = layer.step
    average.update_parameters(layer.rebudget(4 * z))
    assert before < average.module.step < layer.step
    assert torch.equal(average.module.decompress(average.module.compress(z), (64,)), average(z))


@pytest.mark.slow
def test_an_autoencoder_is_calibrated_and_learns_within_its_budget():
    mixing = torch.randn(3, 12)
    x, new_x = ((markov(32, 48, features=3, seed=seed) @ mixing).mT for seed in (0, 1))
    model = nn.Sequential(nn.Conv1d(12, 4, 1), gibq.ContextQuantizer(4, 8, dim=1), nn.Conv1d(4, 12, 1))
    gibq.calibrate(model, x.split(8))
    budget, optimizer = BitBudget(model[1].bits), torch.optim.Adam(model.parameters(), 0.02)
    for batch in torch.randint(32, (200, 8)):
        with gibq.record(model) as record:
            loss = nn.functional.mse_loss(model(x[batch]), x[batch])
        optimizer.zero_grad()
        budget(loss, record.bits).backward()
        optimizer.step()
    assert mean_bits(model[1].compress(model[0](x))) == pytest.approx(8 * 48, rel=0.1)

    gibq.calibrate(model, x.split(8), rebudget=True)
    packets = model[1].compress(model[0](new_x))
    assert mean_bits(packets) == pytest.approx(8 * 48, rel=0.04)
    assert nn.functional.mse_loss(model[2](model[1].decompress(packets, (48,))), new_x) < 0.03 * new_x.var()


@pytest.mark.slow
def test_a_compiled_model_runs_it_between_two_graphs():
    model, z = nn.Sequential(nn.Linear(8, 8), fitted("context"), nn.Linear(8, 8)), sequences(2, 20)
    outputs = [run(z) for run in (model, torch.compile(model, backend="aot_eager"))]
    torch.testing.assert_close(*outputs)
    torch.testing.assert_close(*(torch.autograd.grad(output.sum(), model[0].weight) for output in outputs))


@pytest.mark.slow
@pytest.mark.parametrize("tracer", [torch.export.export, torch.jit.trace])
def test_export_and_tracing_are_refused_with_the_reason(tracer):
    with warnings.catch_warnings(), pytest.raises(ValueError, match="ContextQuantizer cannot be traced or exported"):
        warnings.simplefilter("ignore")
        tracer(fitted("context"), (sequences(2, 20),))
