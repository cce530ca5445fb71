import copy
import functools

import pytest
import torch
from networks import mean_bits, mlp

import torch_gibq as gibq

pytest.importorskip("transformers")

from language_models import MODELS, build, sources, tokens

pytestmark = pytest.mark.filterwarnings("ignore::torch_gibq.FitWarning")
DECODERS = ["gpt2", "llama", "sliding window", "at the head"]
GREEDY = {"max_new_tokens": 8, "do_sample": False}


@functools.cache
def inserted(name, side=None, decoder_length=0, **options):
    torch.manual_seed(0)
    data = (
        {**sources(name, 100), "decoder_input_ids": tokens(100, decoder_length)["input_ids"]}
        if decoder_length
        else None
    )
    model = gibq.insert(build(name), MODELS[name][2], data or tokens(100, side=side), 640, **options)
    return model.requires_grad_(False), *gibq.split(model)


def assert_close(first, second):
    torch.testing.assert_close(first, second, atol=1e-4, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gpt2", "llama", "gpt2 classifier", "llama classifier"])
@pytest.mark.parametrize("side", [None, "right"])
def test_masks_and_positions_travel_whether_or_not_calibration_had_them(name, side, tmp_path):
    model, sender, _ = inserted(name, side)
    gibq.save(model, tmp_path / "model")
    receiver, padded = gibq.split(gibq.load(build(name), tmp_path / "model"))[1], tokens(4, 13, "left")
    counted = {**padded, "position_ids": (padded["attention_mask"].cumsum(1) - 1).clamp(min=0)}
    for batch in (tokens(3), tokens(4, 7, "right"), counted, {**tokens(2), "position_ids": 5 + torch.arange(10)[None]}):
        assert_close(receiver(sender(**batch, use_cache=True)).logits, model(**batch).logits)


@pytest.mark.slow
@pytest.mark.parametrize("name", DECODERS)
def test_a_stream_repeats_one_pass_over_the_whole_text_in_packets_of_one_size(name):
    (model, sender, receiver), ids = inserted(name), tokens(3, 200)["input_ids"]
    up, down = sender.stream(), receiver.stream()
    steps = [up(input_ids=part) for part in ids.split([5, 3, *[1] * 192], 1)]
    errors = (torch.cat([down(packets).logits for packets in steps], 1) - model(ids).logits).abs().amax(2)
    assert errors[:, :20].max() < 1e-4 and errors.median() < 1e-4  # Now and then a value lies at a tie.
    early, late = (mean_bits([packet for packets in part for packet in packets]) for part in (steps[2:60], steps[-58:]))
    assert early == pytest.approx(late, rel=0.06) and late == pytest.approx(64 + 24, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("name", DECODERS)
@pytest.mark.parametrize(("side", "quantizer"), [(None, "ecdq"), ("left", "trellis")])
def test_generation_across_the_halves_is_the_whole_models(name, side, quantizer):
    (model, sender, receiver), prompt = inserted(name, quantizer=quantizer), tokens(3, 6, side)
    expected = model.generate(**prompt, **GREEDY)
    assert torch.equal(gibq.generate(sender, receiver, **prompt, **GREEDY), expected)
    assert len(expected[:, 6:].unique()) > 4
    if quantizer == "ecdq":
        assert torch.equal(model.generate(**prompt, **GREEDY, cache_implementation="static"), expected)


@pytest.mark.slow
def test_a_first_token_of_its_own_kind_is_found_with_any_cache():
    original = build("gpt2")
    original.transformer.wpe.weight.data[0, 0] = 300
    model = gibq.insert(copy.deepcopy(original), "transformer.h.1", tokens(300), 1000).requires_grad_(False)
    sender, receiver = gibq.split(model)
    assert [each.covers for each in sender.bottleneck.transforms] == ["rest", "first"]
    prompt = tokens(4, 6, "left")
    expected = model.generate(**prompt, **GREEDY, use_cache=False)
    assert torch.equal(gibq.generate(sender, receiver, **prompt, **GREEDY), expected)
    assert torch.equal(model.generate(**prompt, **GREEDY, cache_implementation="static"), expected)
    ids = tokens(2)["input_ids"]
    cache = next(value for value in model(ids[:, :9]).values() if hasattr(value, "get_seq_length"))
    assert_close(model(ids[:, 9:], past_key_values=cache).logits, model(ids).logits[:, 9:])


@pytest.mark.slow
@pytest.mark.parametrize("cap", [False, True])
def test_a_lost_repeated_damaged_or_foreign_packet_is_an_error_and_the_stream_waits(cap):
    (_, sender, receiver), limit = inserted("llama", cap=cap), {"max_bytes": 14} if cap else {}
    up, other, clean, down = sender.stream(), sender.stream(), receiver.stream(), receiver.stream()
    steps, foreign = ([end(**tokens(2, 1), **limit) for _ in range(4)] for end in (up, other))
    down(steps[0]), clean(steps[0])
    flipped = [steps[1][0], steps[1][1][:4] + bytes([steps[1][1][4] ^ 1]) + steps[1][1][5:]]
    wrong = {"2 before it are lost": steps[3], "repeated": steps[0], "lost or empty": [steps[1][0], None]}
    for message, packets in [*wrong.items(), *(("checksum", each) for each in (flipped, foreign[1], steps[1][::-1]))]:
        with pytest.raises(gibq.PacketError, match=message):
            down(packets)
    padded = [packet.ljust(14 * cap, b"\0") for packet in steps[1]]
    assert torch.equal(down(padded).logits, clean(steps[1]).logits)
    assert not cap or {len(packet) for packets in steps for packet in packets} == {14}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["whisper", "t5"])
@pytest.mark.parametrize("calibrated", [4, 10, 24])
def test_a_decoders_ids_are_the_receivers_own(name, calibrated, tmp_path):
    (model, sender, _), source, ids = inserted(name, None, calibrated), sources(name, 50), tokens(50, 7)["input_ids"]
    gibq.save(model, tmp_path / "model")
    receiver, packets = gibq.split(gibq.load(build(name), tmp_path / "model"))[1], sender(**source)
    assert mean_bits(packets) == pytest.approx(640, rel=0.15)
    expected = model(**source, decoder_input_ids=ids).logits
    assert_close(receiver(packets, decoder_input_ids=ids).logits, expected)
    with pytest.raises(ValueError, match=r"read 'decoder_input_ids'. Pass it to the receiver"):
        receiver(packets)
    if calibrated > 16:
        assert sender(**source, decoder_input_ids=ids) == packets
    else:  # A small input that the sender is handed travels.
        assert_close(receiver(sender(**source, decoder_input_ids=ids)).logits, expected)

    up, down = sender.stream(), receiver.stream()
    steps = [down(up(**source), decoder_input_ids=ids[:, :5]), down(decoder_input_ids=ids[:, 5:])]
    assert_close(torch.cat([step.logits for step in steps], 1), expected)
    for options in (GREEDY, {"num_beams": 2, **GREEDY}):
        assert torch.equal(gibq.generate(sender, receiver, **source, **options), model.generate(**source, **options))


@pytest.mark.slow
def test_a_sweep_hands_the_receiver_its_own_inputs():
    data = {**sources("whisper", 60), "decoder_input_ids": tokens(60, 20)["input_ids"]}
    [point] = gibq.sweep(build("whisper"), "model.encoder", 1200, data, data).points
    assert point.packet_bytes == pytest.approx(150, rel=0.05) and point.quality > 0.9


@pytest.mark.slow
def test_misuse_is_explained():
    model, sender, receiver = inserted("llama")
    cache = next(value for value in model(**tokens(1)).values() if hasattr(value, "get_seq_length"))
    for call, message in [
        (lambda: sender(**tokens(1), past_key_values=cache), r"sender\.stream\(\)"),
        (lambda: receiver(sender(**tokens(1)), past_key_values=cache), r"receiver\.stream\(\)"),
        (lambda: receiver(sender(**tokens(1)), **tokens(1)), "an input of the sender"),
        (lambda: gibq.generate(sender, receiver, **tokens(1), num_beams=2), "beam search"),
        (lambda: receiver.generate(sender(**tokens(1))), r"gibq\.generate"),
        (lambda: gibq.split(gibq.insert(mlp(), "1", torch.randn(99, 12), 8))[0].stream(), "a language model"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
