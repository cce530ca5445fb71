"""The causal context layer and its streams."""

import copy
import functools
import itertools
import math

import numpy as np
import pytest
import torch
from support import CORRELATION, FEATURES, markov, mean_bits, nmse, sequences

import torch_gibq as gibq

pytestmark = pytest.mark.slow  # The tests share a fit that takes seconds.

BITS = 24
KINDS = {"mean rate": {}, "capped": {"cap": True}, "priced": {"states": 1}, "checksum": {"checksum": True}}
each_kind = pytest.mark.parametrize("kind", KINDS)


@functools.cache
def _fitted(kind):
    bits = BITS + 32 * KINDS[kind].get("checksum", False)
    return gibq.ContextQuantizer(FEATURES, bits, causal=True, **KINDS[kind]).fit(sequences(96, 48)).eval()


def fitted(kind="mean rate"):
    return copy.deepcopy(_fitted(kind))


def sent(layer, z, **options):
    up = layer.stream()
    return [up.compress(frame, **options) for frame in z.split(1, 1)]


def received(layer, packets):
    down = layer.stream()
    return torch.cat([down.decompress(each) for each in packets], 1)


@each_kind
def test_a_stream_a_whole_packet_and_the_layer_give_the_same_values(kind):
    layer, z = fitted(kind), sequences(5, 20, seed=1)
    result = layer.quantize(z)
    assert torch.equal(received(layer, sent(layer, z)), result.values)
    assert torch.equal(received(layer, sent(layer, z[3:4])), result.values[3:4])
    assert torch.equal(layer.decompress(layer.compress(z), (20,)), result.values)
    assert torch.equal(layer.dequantize(result.symbols), result.values)
    assert mean_bits(layer.compress(z)) == pytest.approx(float(result.bits.mean()), abs=8)


@each_kind
def test_no_frame_depends_on_a_later_one(kind):
    layer, z = fitted(kind), sequences(4, 20, seed=1)
    changed = torch.cat([z[:, :12], 5 * torch.randn(4, 8, FEATURES)], 1)
    assert torch.equal(layer(changed)[:, :12], layer(z)[:, :12])


@each_kind
def test_the_budget_is_that_of_a_frame_in_its_own_packet(kind):
    layer = fitted(kind)
    packets = [packet for frame in sent(layer, sequences(48, 48, seed=1)) for packet in frame]
    assert mean_bits(packets) == pytest.approx(layer.bits_per_position, rel=0.03)
    assert not layer.cap or max(map(len, packets)) == BITS // 8


def test_it_comes_near_the_bound_of_a_gauss_markov_process():
    """At high rates, the least error is the variance of the innovation, less 6 dB for each bit."""
    layer = gibq.ContextQuantizer(32, 96, causal=True, states=128).fit(markov(64, 200, features=32))
    z = markov(16, 200, features=32, seed=1)
    bits = mean_bits([packet for frame in sent(layer, z) for packet in frame])
    needed = 32 / 2 * math.log2((1 - CORRELATION**2) / float((layer(z) - z).square().mean()))
    assert layer.predictor == "linear"
    assert needed < bits < 1.1 * needed


def test_white_frames_get_no_predictor():
    assert gibq.ContextQuantizer(8, 32, causal=True).fit(torch.randn(64, 40, 8)).predictor == "none"


@each_kind
def test_a_lost_frame_is_predicted_and_its_error_fades(kind):
    layer, z = fitted(kind), sequences(32, 90, seed=1)
    packets = sent(layer, z)
    whole = received(layer, packets)
    lossy = received(layer, [[None] * 32 if time == 10 else each for time, each in enumerate(packets)])
    assert torch.equal(lossy[:, :10], whole[:, :10])
    assert nmse(lossy[:, 10], z[:, 10]) < 1.5 * (1 - CORRELATION**2)
    assert (lossy - whole)[:, -1].abs().max() < 0.02 * (lossy - whole)[:, 10].abs().max()


def test_a_loss_leaves_the_other_sequences_of_the_batch_alone():
    layer, z = fitted(), sequences(3, 8, seed=1)
    packets = sent(layer, z)
    packets[2][1] = None
    assert torch.equal(received(layer, packets)[::2], layer(z)[::2])


@pytest.mark.parametrize("fault", ["joins late", "repeated", "swapped"])
def test_the_receiver_recovers_even_if_the_source_never_forgets(fault):
    walks = torch.randn(48, 240, 4).cumsum(1)
    layer = gibq.ContextQuantizer(4, 16, causal=True).fit(walks)
    packets = sent(layer, walks[:8])
    faulty = {
        "joins late": packets[40:],
        "repeated": [*packets[:41], *packets[40:]],
        "swapped": [*packets[:40], packets[41], packets[40], *packets[42:]],
    }
    assert (received(layer, faulty[fault])[:, -1] - layer(walks[:8])[:, -1]).abs().max() < 0.02


@pytest.mark.parametrize("kind", ["mean rate", "capped"])
def test_max_bytes_limits_a_frame_or_a_whole_sequence(kind):
    layer, z = fitted(kind), sequences(6, 16, seed=1)
    limit = 3 if layer.cap else 5  # A step other than the usual one takes two bytes to tell.
    packets = sent(layer, z, max_bytes=limit)
    assert max(len(packet) for frame in packets for packet in frame) == limit
    assert nmse(received(layer, packets), z) < 0.2
    whole = layer.compress(z, max_bytes=32)
    assert 28 < np.mean(list(map(len, whole))) <= max(map(len, whole)) <= 32
    padded = [packet.ljust(50, b"\0") for packet in whole]
    assert torch.equal(layer.decompress(padded, (16,)), layer(z, max_bytes=32))
    assert torch.equal(layer.decompress(layer.compress(z, max_bytes=0), (16,)), layer(z, max_bytes=0))


@each_kind
def test_padding_at_either_end_costs_nothing_and_changes_nothing(kind):
    layer, z = fitted(kind), sequences(3, 10, seed=1)
    padded = torch.nn.functional.pad(z, (0, 0, 3, 4), value=math.nan)
    mask = padded[..., 0].isfinite()
    packets = layer.compress(padded, mask)
    assert torch.equal(layer.decompress(packets, (17,), mask)[:, 3:13], layer(z))
    assert list(map(len, packets)) == list(map(len, layer.compress(z)))


@each_kind
def test_a_checkpoint_makes_any_context_layer_causal(kind):
    layer, z = fitted(kind), sequences(2, 6, seed=1)
    other = gibq.ContextQuantizer(FEATURES, 1)
    other.load_state_dict(layer.state_dict())
    assert sent(other, z) == sent(layer, z)


@pytest.mark.parametrize("kind", ["mean rate", "capped"])
def test_values_pass_gradients_and_bits_have_a_slope(kind):
    z = sequences(4, 12, seed=1).requires_grad_()
    result = fitted(kind).quantize(z)
    assert torch.equal(torch.autograd.grad(result.values.sum(), z, retain_graph=True)[0], torch.ones_like(z))
    [slope] = torch.autograd.grad(result.bits.sum(), z)
    smaller = z.detach() - 0.05 * slope.sign()
    assert kind == "capped" or fitted(kind).quantize(smaller).bits.sum() < result.bits.sum()


@pytest.mark.parametrize(
    ("kind", "factor"), [*itertools.product(["mean rate", "capped"], [0, 1e-3]), ("mean rate", 30), ("capped", 1.5)]
)
def test_inputs_of_another_scale_are_followed(kind, factor):
    layer, z = fitted(kind), factor * sequences(4, 30, seed=1)
    error = (received(layer, sent(layer, z)) - z)[:, 5:].square().mean()
    assert error < 0.1 * max(1, factor**2)


def test_a_frame_that_finds_no_room_gets_a_warning():
    with pytest.warns(gibq.FitWarning, match="no room"):
        sent(fitted("capped"), 100 * sequences(2, 3))


def test_a_cap_serves_very_few_features():
    layer, z = gibq.TrellisQuantizer(3, 24, cap=True).fit(torch.randn(2000, 3)), torch.randn(500, 3)
    assert nmse(layer(z), z) < 0.05


def test_rebudget_follows_wider_data():
    layer = fitted().rebudget(3 * sequences(64, 48, seed=2))
    packets = sent(layer, 3 * sequences(32, 48, seed=1))
    assert mean_bits([packet for frame in packets for packet in frame]) == pytest.approx(BITS, rel=0.04)


def test_a_refused_packet_or_frame_leaves_the_stream_as_it_was():
    layer, z = fitted("checksum"), sequences(1, 4, seed=1)
    up, down = layer.stream(), layer.stream()
    frames = []
    for time, frame in enumerate(z.split(1, 1)):
        with pytest.raises(ValueError, match="NaN"):
            up.compress(frame * math.nan)
        packets = up.compress(frame, counter=time)
        with pytest.raises(gibq.PacketError, match="checksum"):
            down.decompress(packets, counter=time + 1)
        frames.append(down.decompress(packets, counter=time))
    assert torch.equal(torch.cat(frames, 1), layer(z))


@pytest.mark.parametrize("kind", ["mean rate", "capped"])
def test_random_packets_give_finite_frames_or_a_packet_error(kind):
    down = fitted(kind).stream()
    random = np.random.default_rng(0)
    decoded = 0
    for length in random.integers(0, 6, 200):
        try:
            frame = down.decompress([random.bytes(length)])
        except gibq.PacketError:
            frame = down.decompress(None)
        else:
            decoded += 1
        assert frame.isfinite().all()
    assert decoded > 20


def test_several_frames_may_share_a_packet():
    layer, z = fitted(), sequences(2, 9, seed=1)
    up, down = layer.stream(), layer.stream()
    assert torch.equal(torch.cat([down.decompress(up.compress(part), 3) for part in z.split(3, 1)], 1), layer(z))


def used_stream():
    stream = fitted().stream()
    stream.compress(sequences(2, 1))
    return stream


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: used_stream().decompress([b"", b""]), "own past"),
        (lambda: used_stream().compress(sequences(3, 1)), "carries 2 sequences"),
        (lambda: used_stream().compress(torch.zeros(2, FEATURES)), "dimension of time"),
        (lambda: fitted()(torch.zeros(2, 3, 3, FEATURES)), "needs sequences"),
        (lambda: fitted().fit(torch.randn(20, 8, 8, FEATURES)), "needs sequences"),
        (lambda: gibq.ContextQuantizer(4, 8).fit(torch.randn(20, 16, 4)).stream(), "causal=True"),
        (lambda: gibq.ContextQuantizer(4, 8, causal=True, states=0), "states of a causal layer"),
        (lambda: gibq.fit_codec(torch.randn(200, 4), torch.randn(200, 2), 8, quantizer="context"), "needs sequences"),
        (lambda: gibq.fit_codec(torch.randn(200, 4), torch.randn(200, 2), 8).stream(), "quantizer='context'"),
        (lambda: gibq.insert(torch.nn.Linear(4, 4), "", torch.zeros(9, 4), 8, quantizer="context"), "ordered=True"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("cap", [False, True])
def test_a_regression_over_time_beats_coding_each_frame_alone(cap, tmp_path):
    x, new = sequences(80, 64), sequences(16, 64, seed=1)
    mixing = torch.randn(FEATURES, 5)
    batches = iter([(part, part @ mixing) for part in x.split(16)])
    gibq.save(gibq.fit_codec(batches, bits=32, quantizer="context", cap=cap), tmp_path / "codec.safetensors")
    codec = gibq.load(gibq.TaskCodec, tmp_path / "codec.safetensors")
    alone = gibq.fit_codec(x.flatten(0, 1), x.flatten(0, 1) @ mixing, 32, quantizer="trellis", cap=cap)

    packets = sent(codec, new)
    estimate = received(codec, packets)
    assert mean_bits([packet for frame in packets for packet in frame]) == pytest.approx(32, rel=0.05)
    torch.testing.assert_close(estimate, codec(new))
    error = (estimate - new @ mixing).square().mean()
    assert error < 0.5 * (alone(new.flatten(0, 1)) - new.flatten(0, 1) @ mixing).square().mean()
