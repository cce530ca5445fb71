import copy

import pytest
import torch
from networks import CASES, ConvNet, images, mean_bits, mlp, same_state
from torch.nn.functional import mse_loss

import torch_gibq as gibq


@pytest.mark.slow
@pytest.mark.parametrize(("train", "targets"), [("bottleneck", "outputs"), ("model", "outputs"), ("model", "labels")])
@pytest.mark.parametrize("quantizer", ["ecdq", "block_vq", "vmivq"])
def test_the_error_falls_and_the_budget_holds(quantizer, train, targets):
    original, x, held_out = mlp().requires_grad_(False), torch.randn(8192, 12), torch.randn(8192, 12)
    model = gibq.insert(copy.deepcopy(original).requires_grad_(), "1", x, 16, "mse", quantizer=quantizer)
    before = mse_loss(model(held_out), original(held_out))
    data = list(zip(x.split(256), original(x).split(256), strict=True))
    history = gibq.finetune(model, data, steps=200, train=train, targets=targets, model_lr=1e-3)
    sender, receiver = gibq.split(model)
    packets = sender(held_out)
    assert len(history) == 200
    assert mse_loss(receiver(packets), original(held_out)) < 0.9 * before
    assert mean_bits(packets) == pytest.approx(16, rel=0.02)
    assert torch.equal(model[0].weight, original[0].weight) == (train == "bottleneck")


def test_restoring_the_budget_keeps_the_values_that_training_has_used():
    x = torch.randn(4096, 12)
    model = gibq.insert(mlp(), "1", x, 10, "mse")
    before = gibq.split(model)[0].bottleneck.quantizer
    gibq.finetune(model, x.split(512), steps=50)
    after = gibq.split(model)[0].bottleneck.quantizer
    assert torch.equal(after.centroids, before.centroids) and torch.equal(after.mean, before.mean)
    assert not torch.equal(after.probabilities, before.probabilities)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["maps", "tokens"])
def test_statistics_modes_and_flags_stay(case):
    build, after, make = CASES[case]
    model = build().train()
    statistics = copy.deepcopy(dict(model.named_buffers()))
    frozen = model.head.weight.requires_grad_(False).clone()
    data = [make(64) for _ in range(8)]
    gibq.finetune(gibq.insert(model, after, data, 200), data, steps=10, train="model")
    assert same_state({name: model.get_buffer(name) for name in statistics}, statistics)
    assert all(module.training for module in model.modules())
    assert torch.equal(model.head.weight, frozen)
    assert [weight.requires_grad for weight in model.head.parameters()] == [False, True]
    assert mean_bits(gibq.split(model)[0](**make(1000))) == pytest.approx(200, rel=0.06)


def test_a_failure_restores_the_weights():
    model = gibq.insert(ConvNet(), "first", images(16), 64)
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match="the loss is nan at step 3"):
        gibq.finetune(model, [images(4), images(4), images(4) * torch.nan], train="model")
    with pytest.raises(ValueError, match=r"needs \(x, y\) pairs"):
        gibq.finetune(model, images(4), targets="labels")
    assert same_state(model.state_dict(), before)


def test_it_warns_if_the_task_ends_up_worse():
    x = torch.randn(2048, 12)
    model = gibq.insert(mlp(), "1", x, 64, "mse")
    with pytest.warns(gibq.FitWarning, match="raised the task's loss"):
        gibq.finetune(model, x.split(256), steps=5, lr=3.0)
