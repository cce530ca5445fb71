"""One two-process gloo run plays every scenario; the tests compare what the ranks report."""

import copy
import importlib.util
import os
import subprocess
import sys
import traceback
from datetime import timedelta
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torch_gibq as gibq
from torch_gibq.losses import BitBudget

pytestmark = pytest.mark.slow

QUANTIZERS = {
    "ecdq": partial(gibq.RateAllocatedECDQ, 8, 20),
    "no bits": partial(gibq.RateAllocatedECDQ, 8, 0),
    "d4": partial(gibq.LatticeQuantizerD4, 8, 20, dither=False),
    "trellis": partial(gibq.TrellisQuantizer, 8, 20, states=4),
    "block_vq": partial(gibq.BlockVQ, 8, 2, 3),
    "vmivq": partial(gibq.VMIVQ, 8, 2, 3),
}
# Where the data are cut between the ranks, and whether DDP wraps the model before it is calibrated.
SETUPS = {"unequal shards": (150, False), "empty first shard": (0, True)}
ROWS = 600


def data():
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(ROWS, 12, generator=generator)
    x[:150] += 2
    return x, x @ torch.randn(12, 5, generator=generator) + torch.randn(ROWS, 5, generator=generator)


def shard(rank, cut):
    return [part[cut:] if rank else part[:cut] for part in data()]


def network(name):
    """Five targets leave three of the eight features constant, and so without bits."""
    return nn.Sequential(gibq.GIBProjection(12, 8), QUANTIZERS[name](), nn.Linear(8, 5))


def snapshot(module):
    return copy.deepcopy(module.state_dict())


def calibrate_and_train(model, cut, wrap_first, rank):
    x, y = shard(rank, cut)
    batches = iter([(x, y)] if len(x) else [])
    if wrap_first:
        wrapped = gibq.calibrate(DistributedDataParallel(model), batches)
    else:
        wrapped = DistributedDataParallel(gibq.calibrate(model, batches))
    report = {"fitted": snapshot(model[:2])}

    x, y = data()
    budget, optimizer = BitBudget(20), torch.optim.Adam(wrapped.parameters(), 1e-2)
    for step in range(4):
        batch = torch.randint(ROWS, (16 + 32 * rank,))
        with gibq.record(wrapped) as rec:
            loss = nn.functional.mse_loss(wrapped(x[batch]), y[batch])
        optimizer.zero_grad()
        (budget(loss, rec.bits) + rec.loss if step % 2 else loss).backward()
        optimizer.step()
        if rank == 0:  # Validates and compresses alone.
            with torch.no_grad(), gibq.record(model.eval()) as rec:
                budget.eval()(model(x).mean(), rec.bits)
                model[1].decompress(model[1].compress(model[0](x[:4])))
            model.train(), budget.train()
    gibq.calibrate(wrapped, [shard(rank, 150)[0]], rebudget=True)
    wrapped(x[:8]).sum().backward()
    return {**report, "trained": snapshot(nn.Sequential(model, budget))}


def two_forwards_before_backward(name, rank):
    model = DistributedDataParallel(gibq.calibrate(network(name), [shard(rank, 150)]))
    x, _ = data()
    (model(x[:8]).sum() + model(x[8:16]).sum()).backward()
    return model.module[2].weight.grad


def linear_fits(rank):
    x, y = shard(rank, 150)
    linear = gibq.cca_init(DistributedDataParallel(nn.Sequential(nn.Linear(12, 5))), "0", (x, y))
    return {"codec": snapshot(gibq.fit_codec(x, y, 20)), "linear": snapshot(linear.module)}


def class_missing_on_one_rank(rank):
    x, y = data()
    labels = y.argmax(1)
    own = (labels >= 3) == bool(rank)
    return snapshot(gibq.GIBProjection(12, 4).fit(x[own], labels[own]))


def dead_codes_on_one_rank(rank):
    """Rank 0 uses codes 0 and 1, rank 1 only code 0, and nobody codes 2 and 3."""
    quantizer = gibq.VMIVQ(1, 1, 2)
    with torch.no_grad():
        quantizer.codebook.copy_(torch.tensor([[0.0], [5.0], [100.0], [200.0]]))
    model = DistributedDataParallel(quantizer)
    for _ in range(6):
        z = torch.rand(32, 1) + (0 if rank else 5 * (torch.arange(32)[:, None] % 2))
        model(z).sum().backward()
    return snapshot(quantizer)


def error_on_one_rank(cause, rank):
    x, y = shard(rank, 150)

    def batches():
        if rank == 1 and cause == "loader":
            raise OSError("the disk is gone")
        yield x * (torch.nan if rank == 1 and cause == "data" else 1), y

    model = network("ecdq")
    with pytest.raises((ValueError, OSError)) as caught:
        gibq.calibrate(model, batches())
    return str(caught.value), model[0].fitted


def random_walks():
    return torch.randn(32, 48, 4, generator=torch.Generator().manual_seed(0)).cumsum(1)


def context_fit(cut, rank):
    """The second rank's sequences are larger, so a fit on one shard would miss the budget."""
    z = random_walks() * torch.where(torch.arange(32) < 8, 1, 3)[:, None, None]
    own = z[cut:] if rank else z[:cut]
    layer = gibq.calibrate(gibq.ContextQuantizer(4, 8), [own] if len(own) else [])
    report = {"fitted": snapshot(layer), "bits": layer.quantize(z).bits.mean() / 48}
    return {**report, "followed": snapshot(layer.rebudget(2 * own))}


def context_fit_on_unlike_shards(rank):
    z = random_walks()
    with pytest.raises(ValueError) as caught:
        gibq.ContextQuantizer(4, 8).fit(z.view(32, 6, 8, 4) if rank else z)
    return str(caught.value)


def fit_alone(rank):
    return rank == 0 and gibq.calibrate(network("ecdq"), data(), distributed=False)[1].fitted


def budget_with_an_empty_batch(rank):
    budget, bits = BitBudget(20), torch.full((3 * rank,), 30.0, requires_grad=True)
    budget(bits.mean(), bits)
    return budget.weight


def trained_network():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(12, 16), nn.ReLU(), nn.Linear(16, 5))


def insert_and_train(cut, folder, rank):
    x, _ = shard(rank, cut)
    model = gibq.insert(trained_network(), "1", x.split(100) if len(x) else [], 20, "mse")
    report, wrapped = {"inserted": snapshot(model)}, DistributedDataParallel(model)
    optimizer, (x, y) = torch.optim.Adam(wrapped.parameters(), 1e-3), shard(rank, 150)
    for _ in range(3):
        optimizer.zero_grad()
        nn.functional.mse_loss(wrapped(x), y).backward()
        optimizer.step()
    if rank == 0:  # Splits, saves, sweeps and fine-tunes alone.
        sender, receiver = gibq.split(wrapped)
        gibq.save(wrapped, folder / "inserted.safetensors")
        loaded = gibq.load(trained_network(), folder / "inserted.safetensors").eval()
        torch.testing.assert_close(receiver(sender(x)), loaded(x))
        gibq.sweep(trained_network(), ["1"], [20], x, x, task="mse")
        gibq.finetune(loaded, x, steps=2)
    return {**report, "trained": snapshot(model)}


def compressai_loop(rank):
    from compressai.models import CompressionModel

    from torch_gibq.integrations.compressai import QuantizerBottleneck

    class Model(CompressionModel):
        def __init__(self):
            super().__init__()
            self.g_a = nn.Linear(12, 8)
            self.entropy_bottleneck = QuantizerBottleneck(QUANTIZERS["ecdq"](dither=False, dim=1))

        def forward(self, x):
            return self.entropy_bottleneck(self.g_a(x))

    model, (x, _) = Model(), shard(rank, 150)
    wrapped = gibq.calibrate(DistributedDataParallel(model), x)
    optimizer, first_steps = torch.optim.Adam(model.parameters(), 0.1), model.entropy_bottleneck.quantizer.step_size
    for _ in range(3):
        optimizer.zero_grad()
        y_hat, likelihoods = wrapped(x)
        (y_hat.square().mean() - likelihoods.log().mean()).backward()
        optimizer.step()
        model.aux_loss().backward()
        if rank == 0:  # Logs and updates alone.
            model.aux_loss().item()
            model.update(force=True)
    return {"first steps": first_steps, **snapshot(model)}


def play(rank, folder):
    torch.manual_seed(rank)
    scenarios = {  # The models are built here, before the process group.
        f"{name}, {setup}": partial(calibrate_and_train, network(name), *SETUPS[setup])
        for name in QUANTIZERS
        for setup in SETUPS
    }
    scenarios |= {f"two forwards, {name}": partial(two_forwards_before_backward, name) for name in QUANTIZERS}
    scenarios |= {f"bad {cause}": partial(error_on_one_rank, cause) for cause in ("data", "loader")}
    scenarios |= {f"insert, {setup}": partial(insert_and_train, SETUPS[setup][0], folder) for setup in SETUPS}
    scenarios |= {f"context, cut at {cut}": partial(context_fit, cut) for cut in (0, 8)}
    for scenario in (
        context_fit_on_unlike_shards,
        linear_fits,
        class_missing_on_one_rank,
        dead_codes_on_one_rank,
        fit_alone,
        budget_with_an_empty_batch,
    ):
        scenarios[scenario.__name__] = scenario
    if importlib.util.find_spec("compressai"):
        scenarios["compressai"] = compressai_loop
    store = dist.FileStore(str(folder / "rendezvous"), 2)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=timedelta(seconds=90))
    reports = {}
    for name, scenario in scenarios.items():
        try:
            reports[name] = {"result": scenario(rank)}
        except Exception:
            reports[name] = {"error": traceback.format_exc()}
    torch.save(reports, folder / f"{rank}.pt")
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    if not (sys.platform in ("linux", "darwin") and dist.is_available() and dist.is_gloo_available()):
        pytest.skip("needs gloo on a loopback interface")
    folder = tmp_path_factory.mktemp("ranks")
    loopback = "lo" if sys.platform == "linux" else "lo0"
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"}
    ranks = [subprocess.Popen([sys.executable, __file__, rank, folder], env=environment) for rank in "01"]
    try:
        assert [process.wait(timeout=240) for process in ranks] == [0, 0]
    finally:
        for process in ranks:
            process.kill()
    reports = [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in "01"]

    def of(name):
        for report in reports:
            if "error" in report[name]:
                pytest.fail(report[name]["error"], pytrace=False)
        return [report[name]["result"] for report in reports]

    return of


def assert_equal(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0)


@pytest.mark.parametrize("setup", SETUPS)
@pytest.mark.parametrize("name", QUANTIZERS)
def test_ranks_agree_after_fitting_and_after_training(results, name, setup):
    first, second = results(f"{name}, {setup}")
    assert_equal(first, second)
    whole = gibq.calibrate(network(name), [data()])[0]
    torch.testing.assert_close(first["fitted"]["0.weight"], whole.weight.detach())
    assert name == "no bits" or not torch.equal(first["trained"]["0.0.weight"], first["fitted"]["0.weight"])


@pytest.mark.parametrize("name", ["ecdq", "d4", "trellis"])
def test_the_budget_holds_on_the_union_of_the_shards(results, name):
    model = network(name)[:2]
    model.load_state_dict(results(f"{name}, unequal shards")[0]["fitted"])
    packets = model[1].compress(model[0](data()[0]))
    assert 8 * sum(map(len, packets)) / ROWS == pytest.approx(20, rel=0.05)
    assert model[1].active_features <= 5


@pytest.mark.parametrize("cut", [0, 8])
def test_a_context_layer_is_fitted_on_the_union_of_the_shards(results, cut):
    first, second = results(f"context, cut at {cut}")
    assert_equal(first, second)
    assert float(first["bits"]) == pytest.approx(8, rel=0.03)


def test_sequences_on_one_rank_and_maps_on_another_stop_both(results):
    assert all("1 position dimensions, and another 2" in error for error in results("context_fit_on_unlike_shards"))


@pytest.mark.parametrize("name", QUANTIZERS)
def test_two_forward_passes_may_share_a_backward_pass(results, name):
    assert_equal(*results(f"two forwards, {name}"))


@pytest.mark.parametrize("setup", SETUPS)
def test_insert_gives_all_ranks_one_bottleneck_for_the_union_of_the_shards(results, setup):
    first, second = results(f"insert, {setup}")
    assert_equal(first, second)
    x, _ = data()
    model = gibq.insert(trained_network(), "1", x, 20, "mse")
    torch.testing.assert_close(
        first["inserted"]["1.gibq_bottleneck.transforms.0.mean"], model[1].gibq_bottleneck.transforms[0].mean.detach()
    )
    model.load_state_dict(first["inserted"])
    assert 8 * sum(map(len, gibq.split(model)[0](x))) / ROWS == pytest.approx(20, rel=0.05)
    assert not torch.equal(
        *(first[stage]["1.gibq_bottleneck.transforms.0.synthesis"] for stage in ("inserted", "trained"))
    )


def test_linear_fits_on_shards_match_those_on_all_data(results):
    first, second = results("linear_fits")
    assert_equal(first, second)
    whole = gibq.cca_init(nn.Sequential(nn.Linear(12, 5)), "0", data())
    torch.testing.assert_close(first["linear"], whole.state_dict())


def test_a_class_may_be_missing_on_one_rank(results):
    x, y = data()
    for state in results("class_missing_on_one_rank"):
        torch.testing.assert_close(state, gibq.GIBProjection(12, 4).fit(x, y.argmax(1)).state_dict())


def test_only_codes_that_no_rank_uses_are_revived(results):
    first, second = results("dead_codes_on_one_rank")
    assert_equal(first, second)
    assert first["codebook"][1] == 5 and first["codebook"].max() < 6


@pytest.mark.parametrize(("cause", "message"), [("data", "NaN"), ("loader", "the disk is gone")])
def test_an_error_on_one_rank_reaches_all(results, cause, message):
    for error, is_fitted in results(f"bad {cause}"):
        assert message in error and not is_fitted


def test_one_rank_can_fit_alone(results):
    assert results("fit_alone") == [True, False]


def test_the_budget_weighs_ranks_by_their_samples(results):
    alone, bits = BitBudget(20), torch.full((3,), 30.0, requires_grad=True)
    alone(bits.mean(), bits)
    assert results("budget_with_an_empty_batch") == [alone.weight] * 2


@pytest.mark.skipif(not importlib.util.find_spec("compressai"), reason="needs CompressAI")
def test_the_compressai_loop_refits_alike_on_all_ranks(results):
    first, second = results("compressai")
    assert_equal(first, second)
    assert not torch.equal(first["first steps"], first["entropy_bottleneck.quantizer.step_size"])


if __name__ == "__main__":
    play(int(sys.argv[1]), Path(sys.argv[2]))
