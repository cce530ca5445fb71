"""Streams and ``generate`` give what the model gives, or refuse by name."""

import copy
import functools

import pytest
import torch

import torch_gibq as gibq

pytest.importorskip("transformers")

import transformers
from language_models import DECODER, MODELS, build, sources, tokens

pytestmark = pytest.mark.filterwarnings("ignore::torch_gibq.FitWarning")


def finely_cut(model, after, data):
    return gibq.insert(model.eval(), after, data, 2560, progress=False).requires_grad_(False)


@functools.cache
def inserted(name):
    torch.manual_seed(0)
    if name in ("t5", "whisper"):
        data = {**sources(name, 60), "decoder_input_ids": tokens(60, 20)["input_ids"]}
        return finely_cut(build(name), MODELS[name][2], data)
    return finely_cut(build(name), MODELS[name][2], tokens(60))


@functools.cache
def halves(name):
    return gibq.split(inserted(name))


def prompt_for(name):
    return sources(name, 2) if name in ("t5", "whisper") else tokens(2, 6, "left")


def assert_close(actual, expected):
    torch.testing.assert_close(actual, expected, atol=5e-3, rtol=0)


HONOURED = [
    {"do_sample": True, "top_k": 9, "top_p": 0.9, "temperature": 0.7, "num_return_sequences": 2},
    {"repetition_penalty": 1.7, "no_repeat_ngram_size": 2, "bad_words_ids": [[5]], "min_new_tokens": 3},
    {"guidance_scale": 1.0, "num_beams": 1, "output_attentions": False, "use_cache": False},
    {"cache_implementation": "static", "output_hidden_states": True},
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, options) for name in ("gpt2", "t5") for options in HONOURED),
        ("gpt2", {"prefill_chunk_size": 4, "encoder_repetition_penalty": 2.0}),
        ("t5", {"num_beams": 3, "length_penalty": 2.0}),
    ],
)
def test_honoured_settings_give_the_models_text(name, options):
    prompt = prompt_for(name)
    sender, receiver = halves(name)
    torch.manual_seed(1)
    expected = inserted(name).generate(**prompt, max_new_tokens=6, **options)
    torch.manual_seed(1)
    assert torch.equal(gibq.generate(sender, receiver, **prompt, max_new_tokens=6, **options), expected)


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["call", "argument", "model"])
@pytest.mark.parametrize(
    ("name", "setting", "value"),
    [
        ("gpt2", "guidance_scale", 1.5),
        ("gpt2", "num_beams", 2),
        ("gpt2", "token_healing", True),
        ("gpt2", "prompt_lookup_num_tokens", 3),
        ("gpt2", "cache_implementation", "quantized"),
        ("gpt2", "output_hidden_states", True),
        ("t5", "guidance_scale", 1.5),
        ("t5", "encoder_no_repeat_ngram_size", 1),
        ("t5", "encoder_repetition_penalty", 2.0),
        ("t5", "output_attentions", True),
    ],
)
def test_other_settings_are_refused_wherever_they_come_from(name, setting, value, origin):
    sender, receiver = halves(name)
    options = {"max_new_tokens": 2, "return_dict_in_generate": True}
    if origin == "call":
        options[setting] = value
    elif origin == "argument":
        options = {"generation_config": transformers.GenerationConfig(**options, **{setting: value})}
    else:
        receiver = copy.deepcopy(receiver)
        setattr(receiver.model.generation_config, setting, value)
    prompt = prompt_for(name)
    with pytest.raises(ValueError, match=f"cannot honour '{setting}'"):
        gibq.generate(sender, receiver, **prompt, **options)
    if name == "t5":
        with pytest.raises(ValueError, match=f"cannot honour '{setting}'"):
            receiver.generate(sender(**prompt), **options)


@pytest.mark.slow
def test_the_call_can_turn_off_a_setting_of_the_model():
    sender, receiver = copy.deepcopy(halves("gpt2"))
    receiver.model.generation_config.update(num_beams=4, guidance_scale=2.0)
    ids = tokens(1)["input_ids"]
    text = gibq.generate(sender, receiver, inputs=ids, max_new_tokens=4, num_beams=1, guidance_scale=1)
    assert torch.equal(text, inserted("gpt2").generate(ids, max_new_tokens=4))


@pytest.mark.slow
def test_an_input_is_sent_or_refused_but_never_dropped():
    typed = {**tokens(60), "token_type_ids": torch.randint(60, (60, 10))}
    prompt = {name: batch[:2, :5] for name, batch in typed.items()}
    with pytest.raises(ValueError, match="did not pass this 'token_type_ids'"):
        gibq.generate(*halves("gpt2"), **prompt, max_new_tokens=6)
    with pytest.raises(ValueError, match="cannot honour 'inputs_embeds'"):
        gibq.generate(*halves("gpt2"), inputs_embeds=torch.zeros(1, 3, 16), max_new_tokens=6)
    model = finely_cut(build("gpt2"), "transformer.h.1", typed)
    expected = model.generate(**prompt, max_new_tokens=6)
    assert torch.equal(gibq.generate(*gibq.split(model), **prompt, max_new_tokens=6), expected)


@pytest.mark.slow
def test_a_mask_that_the_sender_cannot_take_is_refused():
    model = finely_cut(build("t5"), "encoder", {**tokens(60), "decoder_input_ids": tokens(60, 20)["input_ids"]})
    sender, receiver = gibq.split(model)
    ids = tokens(2)["input_ids"]
    text = gibq.generate(sender, receiver, ids, attention_mask=torch.ones_like(ids), max_new_tokens=4)
    assert torch.equal(text, model.generate(ids, max_new_tokens=4))
    with pytest.raises(ValueError, match="did not see this 'attention_mask'"):
        gibq.generate(sender, receiver, ids, attention_mask=(torch.arange(10) < 6).long().expand(2, -1))


@pytest.mark.slow
def test_whisper_is_stopped_before_it_reads_the_same_packet_for_later_speech():
    sender, receiver = copy.deepcopy(halves("whisper"))
    receiver.model.generation_config.no_timestamps_token_id = 49

    def pair_of_early_timestamps(ids, scores):
        token = [50, 7, 52, 52, 8, 2][min(ids.shape[1] - 1, 5)]
        return torch.where(torch.arange(60) == token, 0.0, -torch.inf).expand_as(scores)

    options = {"return_timestamps": True, "logits_processor": [pair_of_early_timestamps], "max_new_tokens": 6}
    packets = sender(**sources("whisper", 1))
    with pytest.raises(ValueError, match="runs the encoder again"):
        receiver.generate(packets, **options)
    assert 52 in receiver.generate(packets, **options, force_unique_generate_call=True)


def test_positions_are_the_models_own_unless_they_are_given():
    config = transformers.OPTConfig(**DECODER, ffn_dim=32, init_std=0.3)
    model = finely_cut(transformers.OPTForCausalLM(config), "model.decoder.layers.0", tokens(60))
    sender, receiver = gibq.split(model)
    padded = {"input_ids": tokens(1)["input_ids"], "attention_mask": (torch.arange(10) > 3).long()[None]}
    for text in (padded, {**padded, "position_ids": torch.arange(10)[None]}):
        expected = model(**text).logits[:, 4:]
        assert_close(receiver(sender(**text)).logits[:, 4:], expected)
        up = sender.stream()
        down = receiver.stream()
        parts = (slice(0, 7), slice(7, 8), slice(8, 10))
        steps = [down(up(**{name: batch[:, part] for name, batch in text.items()})).logits for part in parts]
        assert_close(torch.cat(steps, 1)[:, 4:], expected)
    with pytest.raises(ValueError, match="needs them in every step"):
        up(**tokens(1, 1))


def test_a_stream_that_is_cut_before_the_first_block_still_counts_its_tokens():
    model = finely_cut(build("gpt2"), "transformer.drop", tokens(60))
    up, down = (half.stream() for half in gibq.split(model))
    ids = tokens(2)["input_ids"]
    assert_close(torch.cat([down(up(input_ids=part)).logits for part in ids.split(3, 1)], 1), model(ids).logits)


def test_a_stream_stops_at_the_last_position_and_loses_nothing():
    model = transformers.GPT2LMHeadModel(transformers.GPT2Config(**DECODER, n_positions=12))
    sender, receiver = gibq.split(finely_cut(model, "transformer.h.1", tokens(60)))
    up = sender.stream()
    down = receiver.stream()
    ids = tokens(1, 13)["input_ids"]
    down(up(input_ids=ids[:, :10]))
    with pytest.raises(ValueError, match=r"13 tokens, past the last position .* allows 12"):
        up(input_ids=ids[:, 10:])
    assert_close(down(up(input_ids=ids[:, 10:12])).logits, model(ids[:, :12]).logits[:, 10:])
    with pytest.raises(ValueError, match="past the last position"):
        gibq.generate(sender, receiver, ids[:, :10], max_new_tokens=9)


class ScalesByItsCache(transformers.GPT2LMHeadModel):
    """After the cut it reads the keys of the first block, which only the sender has."""

    def forward(self, input_ids=None, past_key_values=None, attention_mask=None, use_cache=None):
        output = super().forward(input_ids, past_key_values, attention_mask=attention_mask, use_cache=use_cache)
        if use_cache:
            cache = next(value for value in output.values() if hasattr(value, "layers"))
            output.logits = output.logits + (0 if cache.layers[0].keys is None else cache.layers[0].keys.std())
        return transformers.utils.ModelOutput(logits=output.logits, past_key_values=cache if use_cache else None)


def test_a_stream_that_would_differ_is_refused_while_whole_texts_work():
    model = finely_cut(ScalesByItsCache(transformers.GPT2Config(**DECODER)), "transformer.h.1", tokens(60))
    sender, receiver = gibq.split(model)
    text = tokens(2)
    assert_close(receiver(sender(**text))["logits"], model(**text)["logits"])
    for half in (sender, receiver):
        with pytest.raises(ValueError, match="cannot serve a stream"):
            half.stream()
