"""The usual PyTorch tools handle a layer's state without harming it."""

import copy

import pytest
import torch
import torch.distributed.checkpoint as distributed_checkpoint
from networks import CASES
from support import (
    LAYERS,
    QUANTIZERS,
    VARIABLE_RATE,
    build,
    each,
    fitted,
    has_state,
    held_out,
    run_python,
    snapshot,
    task,
)
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_avg_fn, get_ema_multi_avg_fn

import torch_gibq as gibq


def torchs_average(model, **options):
    average = AveragedModel(model, use_buffers=True, **options)
    for _ in range(30):
        average.update_parameters(model)
    return average.module


def timms_average(model, name):
    average = getattr(pytest.importorskip("timm.utils"), name)(model, decay=0.97)
    for _ in range(30):
        average.update(model)
    return average.module


AVERAGES = {
    "mean": lambda model: torchs_average(model, avg_fn=lambda old, new, count: old + (new - old) / (count + 1)),
    "ema": lambda model: torchs_average(model, avg_fn=get_ema_avg_fn(0.99)),
    "fused ema": lambda model: torchs_average(model, multi_avg_fn=get_ema_multi_avg_fn(0.99)),
    "timm 2": lambda model: timms_average(model, "ModelEmaV2"),
    "timm 3": lambda model: timms_average(model, "ModelEmaV3"),
}


@pytest.mark.slow
@each([*QUANTIZERS, "context"])
@pytest.mark.parametrize("kind", AVERAGES)
def test_the_checkpoint_of_an_average_decodes_its_packets(name, kind):
    average, receiver, z = AVERAGES[kind](fitted(name)), build(name).eval(), held_out(200)
    receiver.load_state_dict(average.state_dict())
    decoded = receiver.decompress(average.compress(z))
    assert torch.equal(decoded, average(z))
    assert (decoded - z).square().mean() < 1.05 * (fitted(name)(z) - z).square().mean()


@each(VARIABLE_RATE)
def test_an_average_across_a_refit_lies_between_the_two(name):
    layer, z = fitted(name), held_out(500)
    average = AveragedModel(layer, use_buffers=True, avg_fn=get_ema_avg_fn(0.5))
    average.update_parameters(layer)
    before = layer.step.mean()
    average.update_parameters(layer.rebudget(2 * z))
    assert before < average.module.step.mean() < layer.step.mean()
    assert torch.equal(average.module.decompress(average.module.compress(z)), average(z))


@pytest.mark.slow
@each([*QUANTIZERS, "context"])
@pytest.mark.parametrize("value", [0.0, -1.0, 1e9, torch.nan])
def test_any_write_to_a_buffer_leaves_a_layer_that_works_or_says_why(name, value):
    for key in fitted(name).state_dict():
        layer, z = fitted(name), held_out(20)
        tensor = layer.state_dict()[key]
        tensor.view(-1)[::2] = value if tensor.is_floating_point() else -5
        try:
            assert layer.decompress(layer.compress(z)).shape == z.shape
        except gibq.NotFittedError as error:
            assert "what its buffers now hold" in str(error)
        except ValueError as error:
            assert "steps from" in str(error) or "NaN" in str(error)


@pytest.mark.slow
@each([*QUANTIZERS, "trellis_capped", "projection"])
@pytest.mark.parametrize("was_fitted", [False, True])
def test_writes_through_data_are_followed(name, was_fitted):
    layer = fitted(name) if was_fitted else build(name).eval()
    other, z = build(name).fit(*(3 * part for part in task(seed=4))).eval(), held_out(20)
    assert layer.fitted == (was_fitted or name == "vmivq")
    for key, own in layer.state_dict(keep_vars=True).items():
        own.data.copy_(other.state_dict()[key])
    assert torch.equal(layer(z), other(z))


def test_a_training_step_follows_a_write_and_keeps_its_tables_if_that_changed_nothing():
    layer, z = fitted("trellis").train(), held_out(200)
    bits, code = layer.quantize(z).bits, layer.code
    layer.probabilities.copy_(layer.probabilities.clone())
    assert layer.code is code
    layer.probabilities[3, 0, 1] *= 4
    assert not torch.equal(layer.quantize(z).bits, bits)


@pytest.mark.parametrize("training", [False, True])
def test_packets_match_the_checkpoint_after_a_write_to_one_entry_through_data(training):
    sender, receiver, z = fitted("trellis").train(training), build("trellis"), held_out(200)
    before = sender(z)
    sender.mean.data[1] += 0.3
    receiver.load_state_dict(sender.state_dict())
    decoded = receiver.decompress(sender.compress(z))
    assert torch.equal(decoded, sender(z)) and not torch.equal(decoded, before)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_distributed_checkpoint_loads_into_new_layers(tmp_path):
    sender, receiver = (nn.ModuleList(map(make, LAYERS)).eval() for make in (fitted, build))
    distributed_checkpoint.save(sender.state_dict(), checkpoint_id=tmp_path)
    distributed_checkpoint.load(receiver.state_dict(), checkpoint_id=tmp_path)
    assert all(torch.equal(old(held_out(9)), new(held_out(9))) for old, new in zip(sender, receiver, strict=True))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_from_pretrained_loads_every_layer(tmp_path, dtype):
    transformers = pytest.importorskip("transformers")

    class Config(transformers.PretrainedConfig):
        model_type = "layers"

    class Model(transformers.PreTrainedModel):
        config_class = Config

        def __init__(self, config, make=build):
            super().__init__(config)
            self.layers = nn.ModuleList(map(make, [*QUANTIZERS, "projection"]))
            self.post_init()

    saved, z = Model(Config(), fitted), held_out(9)
    saved.save_pretrained(tmp_path)
    for old, new in zip(saved.layers, Model.from_pretrained(tmp_path, dtype=dtype).layers, strict=True):
        assert torch.equal(old(z), new(z))


def test_save_pretrained_says_how_to_get_the_bottleneck_back(tmp_path):
    transformers = pytest.importorskip("transformers")
    config = transformers.DistilBertConfig(vocab_size=50, dim=16, n_layers=2, n_heads=2, hidden_dim=16)
    kind, ids = transformers.DistilBertForSequenceClassification, torch.randint(50, (64, 6))
    model = gibq.insert(kind(config).eval(), "distilbert.transformer.layer.0", ids, 64)
    with pytest.warns(UserWarning, match=r"gibq.load\(model, folder\)"):
        model.save_pretrained(tmp_path)
    assert torch.equal(gibq.load(kind.from_pretrained(tmp_path), tmp_path)(ids).logits, model(ids).logits)
    assert "save_pretrained" not in vars(gibq.remove(model))


@each([*LAYERS, "context"])
def test_load_hooks_run(name):
    layer, seen = build(name), []
    layer._register_load_state_dict_pre_hook(lambda *_: seen.append("before"))
    layer.register_load_state_dict_post_hook(lambda *_: seen.append("after"))
    layer.load_state_dict(fitted(name).state_dict())
    assert seen == ["before", "after"]


@pytest.mark.parametrize(("name", "weight"), [("projection", "weight"), ("vmivq", "codebook")])
def test_a_parametrized_layer_fits_and_loads(name, weight):
    layer, receiver = (nn.utils.parametrizations.weight_norm(build(name).eval(), weight) for _ in range(2))
    receiver.load_state_dict(layer.fit(*task()).state_dict())
    torch.testing.assert_close(receiver(held_out(9)), fitted(name)(held_out(9)), atol=1e-4, rtol=1e-4)


@pytest.mark.slow
@each(LAYERS)
@pytest.mark.filterwarnings("ignore")
def test_a_trace_repeats_the_layer_on_other_inputs(name):
    layer, z = fitted(name), held_out(9)
    torch.testing.assert_close(torch.jit.trace(layer, held_out(4))(z), layer(z))


@pytest.mark.slow
@each(LAYERS)
def test_the_default_device_does_not_matter(name):
    layer, data, z = build(name).eval(), task(), held_out(5)
    with torch.device("meta"):
        output = layer.fit(*data)(z)
        assert name == "projection" or torch.equal(layer.decompress(layer.compress(z)), output)
    assert torch.equal(output, fitted(name)(z))


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_default_device_does_not_matter_to_surgery(case, tmp_path):
    make_model, after, make = CASES[case]
    model, fresh, data, call = make_model().eval(), make_model().eval(), make(64), make(3)
    with torch.device("meta"):
        gibq.finetune(gibq.insert(model, after, data, 128), data, steps=2)
        gibq.save(model, tmp_path / "model")
        sender, receiver = gibq.split(gibq.load(fresh, tmp_path / "model"))
        output = receiver(sender(**call))
    torch.testing.assert_close(output, model(**call))


@pytest.mark.parametrize("key", ["readout.bias", "quantizer.step_size", "projection.weight", None])
def test_a_refused_checkpoint_changes_nothing_of_a_codec(key):
    model = nn.Sequential(fitted("codec"))
    before, other = snapshot(model), copy.deepcopy(model)
    state = nn.Sequential(
        other[0].fit(*task(seed=5)) if key else gibq.fit_codec(*task(), 24, quantizer="d4")
    ).state_dict()
    if key:
        state[f"0.{key}"] = state[f"0.{key}"][1:]
    with pytest.raises(RuntimeError, match="TaskCodec"):
        model.load_state_dict(state)
    assert has_state(model, before)


@pytest.mark.parametrize("quantizer", ["trellis", "block_vq", "vmivq"])
def test_a_codec_is_saved_and_loaded_in_one_line_each(quantizer, tmp_path):
    codec, x = gibq.fit_codec(*task(), 24, quantizer=quantizer), held_out(9)
    gibq.save(codec, tmp_path / "codec")
    assert torch.equal(gibq.load(gibq.TaskCodec, tmp_path / "codec").decompress(codec.compress(x)), codec(x))


@pytest.mark.slow
def test_an_empty_cache_of_machine_code_is_written_again(tmp_path):
    program = "from torch_gibq.search.kmeans import kmeans; import torch; print(len(kmeans(torch.randn(99, 2), 4)))"
    run_python("-c", program, NUMBA_CACHE_DIR=str(tmp_path))
    files = sorted(tmp_path.glob("**/*.nb?"))
    for path in files[1::2]:
        path.write_bytes(b"")
    assert run_python("-c", program, NUMBA_CACHE_DIR=str(tmp_path)).strip() == "4"
    assert files and all(path.stat().st_size for path in files)
