"""A default gives a good result, or a warning with the numbers."""

import copy
import warnings
from contextlib import contextmanager

import pytest
import torch
from support import mean_bits, nmse
from torch import nn

import torch_gibq as gibq
from torch_gibq.running.tasks.inference import infer_task


@contextmanager
def no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", gibq.FitWarning)
        yield


@pytest.mark.slow
@pytest.mark.parametrize("has_targets", [True, False])
@pytest.mark.parametrize("scale", [1, 1000])
def test_insert_serves_a_regressor_without_being_told(has_targets, scale):
    model, x = nn.Sequential(nn.Linear(32, 16), nn.Linear(16, 2)), scale * torch.randn(3000, 32)
    y = model(x).detach()
    with no_warning():
        gibq.insert(model, "0", (x[:2000], y[:2000]) if has_targets else x[:2000], 24)
    assert nmse(model(x[2000:]), y[2000:]) < 1e-4


LOGITS = 4 * torch.randn(8, 5, generator=torch.Generator().manual_seed(0))
LABELS = LOGITS.argmax(1)


@pytest.mark.parametrize(
    ("output", "target", "task"),
    [
        (LOGITS, LABELS, "classification"),
        (LOGITS, LABELS.float(), "classification"),
        (LOGITS, LOGITS.softmax(1), "classification"),
        (LOGITS[:, :1], LOGITS[:, 0] > 0, "classification"),
        (LOGITS.log_softmax(1), None, "classification"),
        ({"logits": LOGITS}, None, "classification"),
        (LOGITS, LOGITS + 1, "mse"),
        (LOGITS[:, :1], LOGITS[:, 0].long(), "mse"),
        ({"logits": LOGITS[:, :1]}, LOGITS[:, 1], "mse"),
        (LOGITS.softmax(1), LABELS, "auto"),
        (LOGITS, None, "auto"),
    ],
)
def test_the_task_follows_from_targets_and_outputs(output, target, task):
    assert infer_task(nn.Identity(), output, target) == task


def test_a_published_classifier_is_known_unless_it_is_only_a_backbone():
    backbone = pytest.importorskip("torchvision.models").squeezenet1_1()
    assert infer_task(backbone, LOGITS, None) == "classification"
    assert infer_task(nn.Sequential(backbone, nn.Linear(1000, 5)), LOGITS, None) == "auto"


@pytest.mark.slow
def test_outputs_that_may_be_logits_are_named_and_can_still_learn_from_labels():
    model, x = nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 4)), 10 * torch.randn(600, 8)
    labels = model(x).argmax(1)
    with pytest.warns(gibq.FitWarning, match="4 outputs are logits or values"):
        gibq.insert(model, "0", x, 24)
    [loss] = gibq.finetune(copy.deepcopy(model), (x, labels), steps=1, targets="labels", validation=(x, labels))
    assert loss == pytest.approx(float(nn.functional.cross_entropy(model(x), labels).detach()), rel=1e-3)


@pytest.mark.parametrize("kind", [gibq.RateAllocatedECDQ, gibq.TrellisQuantizer])
def test_the_mi_rule_sends_all_features_that_a_noiseless_target_needs(kind):
    x = torch.randn(4096, 8)
    assert kind(8, 24, rule="mi").fit(x @ torch.linalg.qr(torch.randn(8, 8)).Q, x).active_features == 8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "argument"),
    [
        (lambda **options: gibq.RateAllocatedECDQ(8, 12, **options), "rule"),
        (lambda **options: gibq.GIBProjection(8, 2, **options), "objective"),
    ],
)
def test_the_default_aim_warns_only_where_it_costs_squared_error(build, argument):
    x = torch.randn(4000, 8)
    scale = torch.tensor([10.0, 10, 1, 1, 1, 1, 1, 1])
    y = scale * (x + scale / 25 * torch.randn(4000, 8))  # The largest targets are the noisiest.
    with pytest.warns(gibq.FitWarning, match=rf"leaves about \d+%.*{argument}='mse' would leave"):
        build().fit(x, y)
    with no_warning():
        build(**{argument: "mse"}).fit(x, y)
        build().fit(x, x + 0.3 * torch.randn(4000, 8))
        build().fit(x, y[:, :2].argmax(1))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*by default")
        warnings.filterwarnings("ignore", ".*little better")
        build(**{argument: "mi"}).fit(x, y)


def identity():
    return nn.Sequential(nn.Identity())


@pytest.mark.slow
@pytest.mark.parametrize(
    "fit",
    [
        lambda x, bits: gibq.RateAllocatedECDQ(64, bits, dither=False).fit(x),
        lambda x, bits: gibq.BlockVQ(64, bits // 4, 4).fit(x),
        lambda x, bits: gibq.fit_codec(x, x, bits),
        lambda x, bits: gibq.fit_codec(x[:600], x[:600], bits),
        lambda x, bits: gibq.insert(identity(), "0", x, bits, "mse"),
    ],
    ids=["layer", "codebook", "codec", "small codec", "insert"],
)
def test_a_fit_that_is_little_better_than_nothing_warns_with_the_numbers(fit):
    x = torch.randn(4200, 64)
    with pytest.warns(gibq.FitWarning, match=r"little better than sending nothing\. On \d+ held-out.* is (0\.9|1)"):
        fit(x, 4)
    with no_warning():
        fit(x, 64)


def test_a_codebook_that_only_knows_its_own_rows_is_found_out():
    with pytest.warns(gibq.FitWarning, match="little better than sending nothing"):
        gibq.BlockVQ(256, 1, 7).fit(torch.randn(200, 256))


def clusters(count):
    """A codebook sends the cluster in one byte, which a grid cannot."""
    centres = torch.randn(200, 8, generator=torch.Generator().manual_seed(0))
    return centres[torch.randint(200, (count,))] + 0.05 * torch.randn(count, 8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "bits", "name"), [(clusters, 8, "block_vq"), (lambda count: torch.randn(count, 48), 136, "trellis")]
)
def test_auto_picks_the_quantizer_that_does_best_on_new_data(make, bits, name):
    x, new = make(12000 if name == "block_vq" else 4000), make(2000)
    codec = gibq.fit_codec(x, x, bits, quantizer="auto")
    assert codec.quantizer.name == name
    assert nmse(codec.decompress(codec.compress(new)), new) < 0.9 * nmse(gibq.fit_codec(x, x, bits)(new), new)
    sender, _ = gibq.split(gibq.insert(identity(), "0", x, bits, "mse", quantizer="auto"))
    assert sender.bottleneck.quantizer.name == name
    assert mean_bits(sender(new)) == pytest.approx(bits, rel=0.03)


@pytest.mark.slow
def test_auto_keeps_a_cap_on_few_samples_and_refuses_options_of_one_quantizer():
    x = torch.randn(60, 4)
    assert max(map(len, gibq.fit_codec(x, x, 16, quantizer="auto", cap=True).compress(x))) == 2
    with pytest.raises(ValueError, match="states would not suit"):
        gibq.fit_codec(x, x, 16, quantizer="auto", states=8)


@pytest.mark.slow
def test_few_samples_of_unequal_cost_leave_a_margin_under_the_budget():
    def draw(count):
        return torch.randn(count, 16) * (0.5 * torch.randn(count, 1)).exp()

    new = draw(2000)
    senders = [gibq.split(gibq.insert(identity(), "0", draw(32), 32, "mse"))[0] for _ in range(8)]
    rates = torch.tensor([mean_bits(sender(new)) / 32 for sender in senders])
    assert rates.max() < 1.05 and rates.mean() > 0.8
