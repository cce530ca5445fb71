import math

import pytest
import torch
from torch import distributions, nn

import torch_gibq as gibq
from torch_gibq import losses


def test_the_gaussian_likelihood_is_that_of_torch_distributions():
    prediction, target, variance = torch.randn(9, 4), torch.randn(9, 4), torch.rand(4) + 0.1
    for given in (variance, 0.3):
        expected = -distributions.Normal(prediction, given**0.5).log_prob(target).mean()
        torch.testing.assert_close(losses.task_nll(prediction, target, variance=given), expected)


@pytest.mark.parametrize("dtype", [torch.int64, torch.int32])
def test_the_categorical_likelihood_is_that_of_torch_distributions(dtype):
    logits, labels = torch.randn(9, 4, 3), torch.randint(4, (9, 3), dtype=dtype)
    expected = -distributions.Categorical(logits=logits.movedim(1, -1)).log_prob(labels).mean()
    torch.testing.assert_close(losses.task_nll(logits, labels, likelihood="categorical"), expected)


def test_the_objectives_add_their_terms():
    prediction, target, mean, log_variance = torch.randn(4, 9, 5)
    own = torch.tensor(0.7)
    nll = -distributions.Normal(prediction, 2.0).log_prob(target).mean()
    posterior = distributions.Normal(mean, (log_variance / 2).exp())
    divergence = distributions.kl_divergence(posterior, distributions.Normal(0.0, 1.0)).sum(1).mean()
    torch.testing.assert_close(losses.vmi_vq_loss(prediction, target, own, variance=4), nll + own)
    torch.testing.assert_close(losses.vq_vae_loss(prediction, target, own, variance=4), nll + own)
    torch.testing.assert_close(
        losses.vq_vib_loss(prediction, target, own, mean, log_variance, beta=3, variance=4),
        divergence + 3 * nll + own,
    )
    assert losses.rate_loss(own, torch.tensor([10.0, 30.0]), 0.01).item() == pytest.approx(0.9)


def test_half_precision_inputs_do_not_overflow():
    prediction, target = torch.full((2, 3), 300.0).half(), torch.zeros(2, 3).half()
    with torch.autocast("cpu", torch.float16):
        loss = losses.task_nll(prediction, target)
    assert loss.item() == pytest.approx(45000 + 0.5 * math.log(2 * math.pi))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: losses.task_nll(x, x[:, 0]), "likelihood='categorical'"),
        (lambda x: losses.task_nll(x, x, variance=0), "variance must be positive"),
        (lambda x: losses.task_nll(x, x, likelihood="laplace"), "likelihood must be"),
        (lambda x: losses.vq_vib_loss(x, x, x.sum(), x, x[:, 0], beta=1), "log_variance has"),
        (lambda x: losses.gaussian_information(x, x[:2]), "same batch"),
        (lambda x: losses.gaussian_information(x, x, ridge=0), "ridge must be positive"),
        (lambda x: losses.BitBudget(-1), "bits must be"),
        (lambda x: losses.BitBudget(8)(x[0], x.sum()), "must be a scalar"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call(torch.ones(4, 4))


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_the_information_is_that_of_parallel_gaussian_channels(scale):
    z, noise = torch.randn(50_000, 3), torch.tensor([0.5, 1.0, 2.0])
    y = z + noise * torch.randn(50_000, 3)
    mixed = scale * z @ torch.linalg.qr(torch.randn(3, 3)).Q + scale
    expected = 0.5 * (1 + noise**-2).log2().sum()
    assert losses.gaussian_information(mixed, y).item() == pytest.approx(expected.item(), abs=0.02)


def test_labels_count_as_their_indicators():
    labels = torch.randint(2, (2000,))
    z = labels[:, None] + torch.randn(2000, 1)
    correlation = torch.corrcoef(torch.stack([z[:, 0], labels.float()]))[0, 1]
    expected = -0.5 * math.log2(1 - correlation**2)
    assert losses.gaussian_information(z, 3 * labels).item() == pytest.approx(expected, rel=1e-3)


def test_the_gradient_of_the_information_matches_finite_differences():
    z, y = torch.randn(2, 12, 3, dtype=torch.float64)
    assert torch.autograd.gradcheck(losses.gaussian_information, (z.requires_grad_(), y.requires_grad_()))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("case", ["correlation 1", "repeated eigenvalues", "duplicate", "constant", "few rows"])
def test_the_information_has_finite_gradients_on_degenerate_batches(case, dtype):
    y, other = torch.linalg.qr(torch.randn(64, 8)).Q.chunk(2, 1)
    z, y = {
        "correlation 1": (y, y),
        "repeated eigenvalues": (y + other, y),
        "duplicate": (other[:, [0, 0, 1]], y),
        "constant": (torch.ones(64, 3), y),
        "few rows": (other[:3], y[:3]),
    }[case]
    z = z.to(dtype, copy=True).requires_grad_()
    information = losses.gaussian_information(z, y)
    information.backward()
    assert information.dtype == torch.float32 and 0 <= information < 100
    assert z.grad.abs().max() < 1e4


def mlp(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, 32), nn.ReLU(), nn.Linear(32, outputs))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "task", "scale"),
    [
        ({"dither": True}, "regression", 1e-3),
        ({"dither": True}, "classification", 1e3),
        ({"dither": False}, "regression", 1e3),
        ({"dither": False}, "likelihood", 1),
        ({"states": 4}, "classification", 1e-3),
    ],
    ids=str,
)
def test_the_budget_holds_in_real_packets_while_the_task_is_learned(options, task, scale):
    x = torch.randn(10_000, 16)
    y = (x @ torch.randn(16, 8) / 3).tanh() @ torch.randn(8, 8) / 2 + 0.1 * torch.randn(10_000, 8)
    y = y.argmax(1) if task == "classification" else y
    criterion = {"regression": nn.MSELoss(), "classification": nn.CrossEntropyLoss()}.get(task, losses.task_nll)
    quantizer = (gibq.TrellisQuantizer if "states" in options else gibq.RateAllocatedECDQ)(12, 32, **options)
    model = gibq.calibrate(nn.Sequential(mlp(16, 12), quantizer, mlp(12, 8)), x[:2100])
    budget, optimizer = losses.BitBudget(32), torch.optim.Adam(model.parameters(), 5e-3)
    before = criterion(model(x[8000:]), y[8000:])
    for batch in torch.randint(8000, (350, 128)):
        with gibq.record(model) as rec:
            loss = scale * criterion(model(x[batch]), y[batch])
        optimizer.zero_grad()
        budget(loss, rec.bits).backward()
        optimizer.step()
    packets = quantizer.compress(model[0](x[8000:]))
    assert 8 * sum(map(len, packets)) / len(packets) == pytest.approx(32, rel=0.03)
    assert criterion(model[2](quantizer.decompress(packets)), y[8000:]) < 0.8 * before


def steer(budget, bits, steps=1, loss=1e-9):
    for _ in range(steps):
        total = budget(torch.tensor(loss), torch.tensor([bits], requires_grad=True))
    return total


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_a_cast_of_the_parent_and_a_checkpoint_leave_the_control_exact(dtype):
    plain, cast, loaded = (losses.BitBudget(32) for _ in range(3))
    for budget in (plain, cast):
        steer(budget, 31.0, 5)
    loaded.load_state_dict(nn.Sequential(cast).to(dtype)[0].state_dict())
    for budget in (plain, cast, loaded):
        steer(budget, 30.0, 5)
    assert plain.weight == cast.weight == loaded.weight > 0


def test_the_weight_ignores_bad_batches_eval_mode_and_fixed_rates():
    budget = losses.BitBudget(32)
    steer(budget, 40.0)
    weight = budget.weight
    steer(budget, math.nan)
    steer(budget, 40.0, loss=math.inf)
    budget(torch.tensor(1.0), torch.tensor([40.0]))
    steer(budget.eval(), 40.0)
    assert budget.weight == weight
    steer(budget.train(), 40.0)
    assert budget.weight > weight


def test_a_budget_out_of_reach_is_reported():
    with pytest.warns(UserWarning, match="cannot get down to 32 bits"):
        assert steer(losses.BitBudget(32), 64.0, 200, loss=1.0).isfinite()
