"""Over many families of models, each way to use the halves either equals the whole model or is refused clearly."""

import copy
import functools

import pytest
import torch

import torch_gibq as gibq
from torch_gibq.runtime import Receiver, Sender
from torch_gibq.runtime.description import Description
from torch_gibq.runtime.folder import Folder

pytest.importorskip("transformers")
pytest.importorskip("timm")

from families import FAMILIES, KINDS, texts
from language_models import tokens

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torch_gibq.FitWarning")]

RECURRENT = ["Mamba", "Jamba", "LFM2"]
ENCODER_DECODERS = ["T5", "BART", "Switch", "Whisper"]
ENCODERS = ["BERT", "RoBERTa", "DeBERTa-v2", "ModernBERT"]
DECODERS = [
    name
    for name, family in FAMILIES.items()
    if family.inputs is texts and name not in (*RECURRENT, *ENCODER_DECODERS, *ENCODERS)
]
EXPORTED = ["OPT", "Mistral", "BERT", "DAC", "ResNet", "ViT"]
NOT_EXPORTED = {"Llama, dynamic RoPE": "ONNX cannot express", "T5": "an input of the receiver's own"}


@functools.cache
def inserted(name):
    """Sixteen bits a value make a tie in the quantizer harmless."""
    torch.manual_seed(0)
    family = FAMILIES[name]
    model = family.build().eval()
    data = {**family.inputs(48, "usual"), **own_inputs(name, 48)}
    sizes = []
    with model.get_submodule(family.after).register_forward_hook(lambda *call: sizes.append(first(call[2])[0].numel())):
        model(**data)
    gibq.insert(model, family.after, data, 16 * sizes[0], "mse", probes=2, progress=False)
    return model.requires_grad_(False)


def fresh(name):
    """Return the model and its halves. Some models remember the longest input that they have seen."""
    model = copy.deepcopy(inserted(name))
    torch.manual_seed(1)
    return model, *gibq.split(model)


def own_inputs(name, samples):
    return {"decoder_input_ids": tokens(samples, 20)["input_ids"]} if name in ENCODER_DECODERS else {}


def first(output):
    return output if isinstance(output, torch.Tensor) else output[0]


def assert_same(actual, expected, mask=None):
    if mask is not None and expected.shape[:2] == mask.shape:
        actual = actual[mask.bool()]
        expected = expected[mask.bool()]
    assert expected.std() > 0
    torch.testing.assert_close(torch.as_tensor(actual), expected, rtol=0, atol=5e-3 * float(expected.std()))


@pytest.mark.parametrize("name", FAMILIES)
def test_split(name, tmp_path):
    model, sender, receiver = fresh(name)
    gibq.save(receiver, tmp_path / "receiver")
    loaded = gibq.load(FAMILIES[name].build(), tmp_path / "receiver")
    for kind in (*KINDS, *KINDS):
        inputs = FAMILIES[name].inputs(3, kind)
        own = own_inputs(name, 3)
        expected = first(model(**inputs, **own))
        packets = sender(**inputs)
        assert_same(first(receiver(packets, **own)), expected)
        assert_same(first(loaded(packets, **own)), expected)


@pytest.mark.parametrize("name", DECODERS)
def test_stream(name):
    model, sender, receiver = fresh(name)
    for side in (None, "left", "right"):
        assert_stream_is_the_models(model, sender, receiver, side)


def assert_stream_is_the_models(model, sender, receiver, side):
    up = sender.stream()
    down = receiver.stream()
    text = tokens(3, 18, side)
    cache = {}
    for start, stop in [(0, 9), (9, 10), (10, 13), (13, 14), (14, 18)]:
        step = {key: value[:, :stop] for key, value in text.items()}
        step["input_ids"] = text["input_ids"][:, start:stop]
        expected = model(**step, **cache, use_cache=True)
        cache = {key: value for key, value in expected.items() if hasattr(value, "get_seq_length")}
        real = step["input_ids"] != 0
        streamed = down(up(**step)).logits
        if real.any():
            assert_same(streamed, expected.logits, real)


@pytest.mark.parametrize("name", [name for name in ENCODER_DECODERS if name != "Switch"])
def test_stream_of_an_encoder_decoder(name):
    model, sender, receiver = fresh(name)
    source = FAMILIES[name].inputs(3, "large")
    ids = tokens(3, 6)["input_ids"]
    down = receiver.stream()
    steps = [down(sender.stream()(**source), decoder_input_ids=ids[:, :5]), down(decoder_input_ids=ids[:, 5:])]
    assert_same(torch.cat([step.logits for step in steps], 1), model(**source, decoder_input_ids=ids).logits)


@pytest.mark.parametrize("name", [*DECODERS, *ENCODER_DECODERS])
def test_generate(name):
    model, sender, receiver = fresh(name)
    options = {"max_new_tokens": 10, "do_sample": False, "output_logits": True, "return_dict_in_generate": True}
    for kind in ("small", "large"):
        prompt = FAMILIES[name].inputs(2, kind)
        expected = model.generate(**prompt, **options)
        actual = gibq.generate(sender, receiver, **prompt, **options)
        assert torch.equal(actual.sequences, expected.sequences)
        assert_same(torch.stack(actual.logits), torch.stack(expected.logits))


@pytest.mark.parametrize("name", [*RECURRENT, *ENCODERS])
def test_what_has_no_stream_says_so(name):
    _, sender, receiver = fresh(name)
    cause = "recurrent layers" if name in RECURRENT else "a language model with a cache|cannot generate"
    for call in (sender.stream, receiver.stream, lambda: gibq.generate(sender, receiver, **tokens(1))):
        with pytest.raises(ValueError, match=cause):
            call()


def test_an_encoder_decoder_without_an_argument_for_its_cache_has_no_stream():
    with pytest.raises(ValueError, match="a language model with a cache"):
        fresh("Switch")[1].stream()


@pytest.mark.parametrize("name", EXPORTED)
def test_export(name, tmp_path):
    pytest.importorskip("onnxscript")
    model = inserted(name)
    family = FAMILIES[name]
    gibq.export(model, tmp_path, family.inputs(2, "usual"))
    assert Description.read(Folder(tmp_path)).served == (
        {"tokens": [[1, 512]]} if name == "BERT" else {}
    )  # Its own limit.
    for kind in KINDS if family.inputs is texts else ["usual"]:
        inputs = family.inputs(5, kind)
        output = Receiver(tmp_path, threads=1)(Sender(tmp_path, threads=1)(inputs))
        actual = output["logits"] if isinstance(output, dict) else output
        assert_same(actual, first(model(**inputs)), inputs.get("attention_mask"))


@pytest.mark.parametrize("name", NOT_EXPORTED)
def test_what_cannot_be_exported_says_why(name, tmp_path):
    pytest.importorskip("onnxscript")
    with pytest.raises(ValueError, match=NOT_EXPORTED[name]):
        gibq.export(inserted(name), tmp_path, FAMILIES[name].inputs(2, "usual"))
