"""What every quantizer promises, whatever its grid or codebook."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    BITS,
    CAPPED,
    CONTEXTUAL,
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

DTYPES = (torch.float16, torch.bfloat16, torch.float32, torch.float64)


@each(QUANTIZERS)
def test_packets_meet_the_budget_and_decode_to_the_eval_output(name):
    layer, z = fitted(name), held_out(4000)
    packets = layer.train().compress(z)
    decoded = layer.decompress(packets)
    assert {type(packet) for packet in packets} == {bytes}
    assert mean_bits(packets) == pytest.approx(BITS, rel=0.02)
    assert torch.equal(decoded, layer.eval()(z))
    assert nmse(decoded, z) < 4 * 4 ** (-BITS / FEATURES)  # Within a bit a feature of the Gaussian bound.


@each(QUANTIZERS)
def test_quantize_agrees_with_forward(name):
    layer, z = fitted(name), held_out(5, 3).requires_grad_()
    result = layer.quantize(z)
    with torch.no_grad():
        assert torch.equal(layer(z), result.values)
    assert result.symbols.dtype == torch.long
    assert result.symbols.shape == (5, 3, getattr(layer, "num_blocks", FEATURES))
    assert (result.bits.shape, result.loss.shape) == ((5,), ())
    assert result.bits.requires_grad == (name in VARIABLE_RATE)


@each([*QUANTIZERS, "context"])
@pytest.mark.parametrize("training", [False, True])
def test_gradients_pass_straight_through(name, training):
    z, upstream = held_out(6).requires_grad_(), torch.randn(6, FEATURES)
    fitted(name).train(training)(z).backward(upstream)
    assert torch.equal(z.grad, upstream)


@each(VARIABLE_RATE)
def test_descending_the_rate_shortens_real_packets(name):
    layer, z = fitted(name), held_out(500).requires_grad_()
    layer.quantize(z).bits.sum().backward()
    assert mean_bits(layer.compress(z - 0.3 * z.grad)) < mean_bits(layer.compress(z)) - 1


@pytest.mark.slow
@each([*LAYERS, *CAPPED, "context"])
@pytest.mark.parametrize("training", [False, True])
def test_forward_changes_no_state(name, training):
    layer = fitted(name).train(training)
    before = snapshot(layer)
    layer(3 * held_out(3000))
    assert has_state(layer, before)


@each([name for name in (*LAYERS, "context") if name != "vmivq"])
def test_a_layer_that_was_not_fitted_says_so(name):
    layer, z = build(name), held_out(2)
    arguments = {"forward": z, "quantize": z, "compress": z, "decompress": [b""], "rebudget": z}
    for method in arguments.keys() & dir(layer):
        with pytest.raises(gibq.NotFittedError, match=r"has not been fitted.*fit\(x, y\)"):
            getattr(layer, method)(arguments[method])


@each([*LAYERS, *CAPPED, "context"])
def test_channels_first_equals_channels_last(name):
    first, z = build(name, dim=1).eval(), held_out(2, 3, 5)
    first.load_state_dict(fitted(name).state_dict())
    torch.testing.assert_close(first(z.movedim(-1, 1)).movedim(1, -1), fitted(name)(z))


@pytest.mark.slow
@each([*QUANTIZERS, *CAPPED, *CONTEXTUAL])
@given(
    samples=st.integers(0, 4),
    shape=st.lists(st.integers(0, 4), max_size=3),
    dtype=st.sampled_from(DTYPES),
    masking=st.sampled_from([None, "positions", "features"]),
    checksum=st.booleans(),
    data=st.data(),
)
def test_any_layout_round_trips(name, samples, shape, dtype, masking, checksum, data):
    layer = fitted(name)
    layer.checksum = checksum and name not in CAPPED
    layer.dim = data.draw(st.integers(-len(shape) - 1, len(shape) + 1).filter(bool))
    number = st.integers(-(2**63), 2**63 - 1)
    counter = data.draw(number | st.lists(number, min_size=samples, max_size=samples))
    torch.manual_seed(data.draw(st.integers(0, 99)))
    z = torch.randn(samples, *shape, FEATURES) * data.draw(st.sampled_from([0, 1, 30, 3000]))
    z = z.movedim(-1, layer.dim).to(dtype)
    mask = masking and torch.rand(z.shape if masking == "features" else (samples, *shape)) < 0.6

    packets = layer.compress(z, mask, counter=counter)
    decoded = layer.decompress(packets, shape, mask, counter=counter, dtype=dtype)
    result = layer.quantize(z, mask, counter=counter)
    assert (decoded.shape, decoded.dtype) == (z.shape, dtype)
    assert torch.equal(decoded, result.values)
    if dtype == torch.float32:
        assert torch.equal(layer.dequantize(result.symbols, mask, counter=counter), decoded)
    assert all(8 * len(packet) < bits + 8.01 for packet, bits in zip(packets, result.bits, strict=True))


@each([*QUANTIZERS, *CAPPED, *CONTEXTUAL])
@pytest.mark.parametrize("masking", ["positions", "features"])
def test_symbols_give_what_the_layer_does(name, masking):
    layer, z = fitted(name), 2 * held_out(5, 150)  # That is more than one stretch of a trellis.
    mask = (torch.rand(5, 150, 1 if masking == "positions" else FEATURES) < 0.7).expand_as(z)
    result = layer.quantize(z, mask)
    assert torch.equal(layer.dequantize(result.symbols, mask), result.values)
    assert torch.equal(layer.dequantize(layer.quantize(z).symbols), layer(z))


@each(["trellis", "block_vq", "context"])
def test_bad_symbols_are_named(name):
    with pytest.raises(ValueError, match="integer tensor"):
        fitted(name).dequantize(held_out(2))
    with pytest.raises(ValueError, match=r"got shape \(2, 3\)"):
        fitted(name).dequantize(torch.zeros(2, 3, dtype=torch.long))


DISTRIBUTIONS = {
    "normal": lambda *shape: torch.randn(shape),
    "uniform": lambda *shape: torch.rand(shape) + 100,
    "cauchy": lambda *shape: torch.empty(shape).cauchy_(),
    "lognormal": lambda *shape: torch.empty(shape).log_normal_(),
    "sparse": lambda *shape: (torch.randn(shape) - 1).relu(),
}


@pytest.mark.slow
@each(QUANTIZERS)
def test_any_width_budget_and_distribution_round_trips(name):
    rates = st.integers(0, 2) if name in FIXED_RATE else st.sampled_from([0, 0.1, 1, 2.5, 9, 40])

    @settings(max_examples=8)
    @given(features=st.integers(1, 13), rate=rates, kind=st.sampled_from(list(DISTRIBUTIONS)))
    def check(features, rate, kind):
        torch.manual_seed(features)
        x, z = DISTRIBUTIONS[kind](2, 200, features)
        layer = build(name, features, features * rate).fit(x).eval()
        decoded = layer.decompress(layer.compress(z))
        assert decoded.isfinite().all()
        assert torch.equal(decoded, layer(z))

    check()


@each(QUANTIZERS)
def test_masked_features_are_not_read_and_leave_the_others_accurate(name):
    layer, z = build(name).fit(task()[0] + (name != "vmivq") * 100).eval(), held_out(500)
    z, mask = z + (name != "vmivq") * 100, torch.rand(500, FEATURES) < 0.6
    decoded = layer.decompress(layer.compress(z.where(mask, torch.nan), mask), (), mask)
    assert not decoded[~mask].any()
    assert (decoded - z)[mask].square().mean() < 1.5 * (layer(z) - z).square().mean()


@each([*LAYERS, "context"])
@pytest.mark.parametrize(
    ("z", "message"),
    [
        (torch.zeros(2, 5), r"8 features on dimension -1, but got shape \(2, 5\).*Set dim"),
        (torch.zeros(8), r"got shape \(8,\). Dimension 0 is the batch"),
        (torch.zeros(2, 8, dtype=torch.cfloat), "real numbers.*complex64"),
        ([[0.0] * 8], "but got a list"),
    ],
)
def test_bad_input_is_named_with_its_layer_and_remedy(name, z, message):
    layer = fitted(name)
    with pytest.raises(ValueError, match=f"^{type(getattr(layer, 'projection', layer)).__name__}: .*{message}"):
        layer(z)


@each(["ecdq", "block_vq", "context"])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"packets": b"abc"}, "Wrap a single packet"),
        ({"packets": None}, "list of bytes"),
        ({"packets": ["abc"]}, "list of bytes"),
        ({"shape": 3}, "shape must list"),
        ({"shape": (-1,)}, "shape must list"),
        ({"shape": (1.5,)}, "shape must list"),
        ({"mask": torch.ones(3)}, r"mask must have shape \(1,\), but has \(3,\)"),
        ({"counter": 0.5}, "counter must be one integer"),
        ({"counter": [1, 2]}, "counter must be one integer or 1, but is 2"),
        ({"counter": 2**64}, "64-bit integers"),
        ({"counter": None}, "64-bit integers"),
    ],
)
def test_bad_arguments_of_decompress_are_named(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        fitted(name).decompress(**{"packets": [b"abc"], **arguments})


@each(["ecdq", "block_vq", "context"])
def test_numpy_arguments_and_byte_buffers_serve(name):
    layer, z, mask = fitted(name), held_out(2, 3), np.array([[1, 1, 0], [1, 0, 0]])
    packets = layer.compress(z, mask, counter=np.arange(2))
    buffers = (bytearray(packets[0]), memoryview(packets[1]))
    decoded = layer.decompress(buffers, np.array([3]), mask, counter=np.arange(2))
    assert torch.equal(decoded, layer(z, torch.tensor(mask), counter=[0, 1]))


@pytest.mark.parametrize(
    ("construct", "message"),
    [
        (lambda: gibq.RateAllocatedECDQ(0, 8), "num_features must be an integer from 1"),
        (lambda: gibq.RateAllocatedECDQ(4, -1), "bits must be finite"),
        (lambda: gibq.RateAllocatedECDQ(4, 8, rule="best"), "rule must be one of"),
        (lambda: gibq.RateAllocatedECDQ(4, 8, beta=2), "rule='gib'"),
        (lambda: gibq.RateAllocatedECDQ(4, 8, checksum=True), "checksum alone takes 32 bits"),
        (lambda: gibq.RateAllocatedECDQ(4, 8, seed=0.5), "seed must be an integer"),
        (lambda: gibq.LatticeQuantizerD4(4, 8, dim=0), "other than 0"),
        (lambda: gibq.TrellisQuantizer(4, 8, states=5), "states must be one of"),
        (lambda: gibq.BlockVQ(4, 5, 2), "num_blocks must be an integer from 1 to 4"),
        (lambda: gibq.BlockVQ(8, 2, 2, max_block_size=3), "at least 4"),
        (lambda: gibq.VMIVQ(5, 2, 2), "multiple of num_blocks"),
        (lambda: gibq.GIBProjection(4, 2, beta=2, objective="mse"), "objective='mi'"),
        (lambda: gibq.TaskCodec(gibq.GIBProjection(4, 2), gibq.VMIVQ(4, 2, 2), 1), "Make them agree"),
    ],
)
def test_bad_settings_are_refused_at_once(construct, message):
    with pytest.raises(ValueError, match=message):
        construct()
