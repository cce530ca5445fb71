"""Habits of other people's models, data and scripts."""

import copy
import dataclasses
import types

import pytest
import torch
from networks import ConvNet, TextNet, assert_halves_agree, images, mlp, texts
from torch import nn
from torch.utils.data import TensorDataset

import torch_gibq as gibq
from torch_gibq.running.batches import calls


class Apply(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layers", "shape", "other"),
    [
        ([nn.Linear(2, 6), Apply(lambda x: x.permute(0, 3, 1, 2))], (6, 6, 2), (5, 7, 2)),
        ([nn.Conv2d(2, 4, 1), Apply(lambda x: x.flatten(2).transpose(1, 2))], (2, 2, 2), (2, 3, 3)),
        ([nn.Linear(2, 6), nn.LSTM(6, 4, batch_first=True, bidirectional=True), Apply(lambda x: x[0])], (6, 2), (9, 2)),
    ],
)
def test_positions_as_many_as_a_layer_has_channels_are_not_taken_for_them(layers, shape, other):
    model = gibq.insert(nn.Sequential(*layers), "1", torch.randn(50, *shape), 64, "mse")
    assert_halves_agree(model, torch.randn(3, *other))


def relative_error(model, original, batch):
    expected = original(**batch)
    return (model(**batch) - expected).square().mean() / expected.var(0).mean()


def test_a_mask_is_read_correctly_where_every_sample_is_padded():
    batch = {name: nn.functional.pad(value, (0, 2), value=1) for name, value in texts(300).items()}
    original = TextNet().eval()
    model = gibq.insert(copy.deepcopy(original), "encoder.layers.0", batch, 256, "mse")
    assert model.encoder.layers[0].dropout2.gibq_bottleneck.site.mask == "mask"
    assert relative_error(model, original, batch) < 0.05


class ReadsItsPadding(TextNet):
    def forward(self, tokens, mask):
        return self.head((self.embed(tokens) * (1 + mask[..., None])).mean(1))


def test_masked_positions_are_coded_if_the_output_depends_on_them():
    original, held_out = ReadsItsPadding(), texts(100)
    model = gibq.insert(copy.deepcopy(original), "embed", texts(300), 256, "mse")
    assert relative_error(model, original, held_out) < 0.05
    assert_halves_agree(model, **held_out)


class Tagger(TextNet):
    def forward(self, tokens, mask):
        return self.head(self.embed(tokens))


def test_a_sweep_does_not_score_padding():
    assert gibq.sweep(Tagger(), "embed", 1000, texts(200), texts(100)).points[0].quality > 0.99


def test_a_model_with_a_cache_may_compute_only_the_last_position():
    model, batch = gibq.insert(Tagger(), "embed", texts(200), 100), texts(50)
    last = model(batch["tokens"][:, -1:], batch["mask"])
    torch.testing.assert_close(last, model(**batch)[:, -1:])


@dataclasses.dataclass(frozen=True, slots=True)
class Prediction:
    scores: torch.Tensor


def test_a_dataclass_output_is_joined_over_sizes_and_an_opaque_one_refused():
    model = gibq.insert(nn.Sequential(ConvNet(), Apply(Prediction)).eval(), "0.first", images(32), 64)
    sender, receiver = gibq.split(model)
    small, large = images(2), images(3, 20, 20)
    packets = sender(small) + sender(large)
    torch.testing.assert_close(receiver(packets).scores, torch.cat([model(small).scores, model(large).scores]))
    model[1].function = lambda scores: types.SimpleNamespace(scores=scores)
    with pytest.raises(ValueError, match="Decode each size separately"):
        gibq.split(model)[1](packets)


def test_an_activation_shared_between_layers_and_models_stays_clean():
    shared = nn.SiLU()
    model = nn.Sequential(*(nn.Sequential(nn.Linear(4, 4), shared) for _ in range(3)))
    checkpoint = model.state_dict()
    gibq.insert(model, "1", torch.randn(50, 4), 16).load_state_dict(checkpoint)
    assert not shared.state_dict()


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_model_with_weight_norm_hooks_splits_and_trains():
    model = nn.Sequential(*(nn.utils.weight_norm(nn.Conv1d(4, 4, 3)) for _ in range(2)))
    x = torch.randn(50, 4, 12)
    gibq.insert(model, "0", x, 64, "mse")(x)
    gibq.finetune(model, x, steps=2, train="model")
    model(x)
    assert_halves_agree(model, x)


def test_a_model_that_changes_its_input_leaves_the_data_alone():
    model, x = nn.Sequential(nn.ReLU(inplace=True), mlp()), torch.randn(50, 12)
    before = x.clone()
    gibq.finetune(gibq.insert(model, "1.1", x, 16), x, steps=2)
    gibq.calibrate(model, x)
    assert torch.equal(x, before)


@pytest.mark.slow
def test_maps_are_inserted_and_tuned_in_inference_mode():
    model = ConvNet()
    with torch.inference_mode():
        x = images(20)
        gibq.insert(model, "first", x, 64)
        history = gibq.finetune(model, x, steps=4, train="model")
        with pytest.raises(ValueError, match="Build it outside"):
            gibq.insert(ConvNet(), "first", x, 64)
    assert history[-1] != pytest.approx(history[0], rel=1e-3)  # Each step sees all of the same samples.


def test_a_receiver_follows_a_change_of_precision():
    model, tokens = nn.Sequential(nn.Embedding(9, 4), nn.Linear(4, 4), nn.Linear(4, 2)), torch.randint(9, (50, 3))
    sender, receiver = gibq.split(gibq.insert(model, "1", tokens, 32))
    packets = sender(tokens)
    with torch.autocast("cpu"):
        receiver(packets)
    torch.testing.assert_close(receiver(packets), model(tokens))
    torch.testing.assert_close(receiver.double()(packets).float(), model(tokens))


def test_float16_weights_are_not_trained():
    x = torch.randn(50, 12).half()
    with pytest.raises(ValueError, match=r"model\.float\(\)"):
        gibq.finetune(gibq.insert(mlp().half(), "1", x, 16), x, train="model")


@pytest.mark.slow
def test_a_model_that_has_run_compiled_sees_its_bottleneck_come_and_go(tmp_path):
    model, x = mlp().eval(), torch.randn(50, 12)
    compiled = torch.compile(model, backend="eager")
    original = compiled(x)
    gibq.save(gibq.insert(compiled, "1", x, 8), tmp_path / "model")
    quantized = model(x)
    torch.testing.assert_close(compiled(x), quantized)
    torch.testing.assert_close(gibq.remove(compiled)(x), original)
    torch.testing.assert_close(gibq.load(compiled, tmp_path / "model")(x), quantized)


@pytest.mark.slow
def test_a_cut_may_lie_inside_a_compiled_part():
    model, x = nn.Sequential(torch.compile(mlp(), backend="eager")), torch.randn(50, 12)
    assert_halves_agree(gibq.insert(model, "0._orig_mod.1", x, 16), x)


def test_what_stands_for_batches():
    x, labels = images(6), torch.arange(6)
    assert [call.target.tolist() for call in calls([x, labels])] == [labels.tolist()]
    assert [call.target for call in calls([x, images(6, 8, 8)])] == [None, None]
    assert max(call.args[0].numel() for call in calls(torch.zeros(2000, 128, dtype=torch.long))) <= 10_000
    with pytest.raises(ValueError, match="Pass a DataLoader"):
        gibq.insert(ConvNet(), "first", TensorDataset(x, labels), 64)
