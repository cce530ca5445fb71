import pickle

import pytest
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import WeightAveraging
from support import BITS, FEATURES, build, has_state, mean_bits, nmse, snapshot, task
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_gibq as gibq
from torch_gibq.integrations.lightning import Calibrate, CCAInit, KeepBudget, QuantizerMonitor, Rebudget

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")

X, Y = task(2400)


class Regressor(LightningModule):
    def __init__(self, quantizer="ecdq", learning_rate=0.0):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(FEATURES, FEATURES), build(quantizer), nn.Linear(FEATURES, FEATURES))
        self.learning_rate, self.seen = learning_rate, 0

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch, batch_idx):
        self.seen += len(batch[0])
        return nn.functional.mse_loss(self.net(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx):
        self.net(batch[0])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), self.learning_rate)

    def packet_bits(self):
        return mean_bits(self.net[1].compress(self.net[0](X)))


def loader(*tensors, **options):
    return DataLoader(TensorDataset(*(tensors or (X, Y))), batch_size=400, **options)


def fit(module, *callbacks, data=None, validation=None, epochs=1, checkpoint=None, **options):
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    trainer = Trainer(accelerator="cpu", max_epochs=epochs, callbacks=list(callbacks), **quiet, **options)
    trainer.fit(module, loader() if data is None else data, validation, ckpt_path=checkpoint)
    return trainer


def test_the_callbacks_do_what_the_functions_do_before_the_sanity_validation():
    module, expected = Regressor(), Regressor()
    expected.load_state_dict(module.state_dict())
    gibq.calibrate(gibq.cca_init(expected, "net.0", loader()), loader())
    fit(module, CCAInit("net.0"), Calibrate(), validation=loader())
    assert has_state(module, snapshot(expected))


def test_resuming_fits_nothing_again(tmp_path):
    first = Regressor()
    fit(first, CCAInit("net.0"), Calibrate()).save_checkpoint(tmp_path / "run.ckpt")
    resumed, other_data = Regressor(), loader(3 * X.flip(1), Y)
    fit(resumed, CCAInit("net.0"), Calibrate(), data=other_data, epochs=2, checkpoint=tmp_path / "run.ckpt")
    assert resumed.seen == len(X)
    assert has_state(resumed, snapshot(first))


def test_calibration_sees_batches_as_the_training_step_does():
    class WithoutForward(Regressor):
        forward = LightningModule.forward

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return [10 * batch[0], *batch[1:]]

    module, data = WithoutForward(), loader(X / 10, Y, torch.arange(len(X)))
    with pytest.raises(ValueError, match="has no forward"):
        fit(module, Calibrate(), data=data)
    fit(module, Calibrate(model="net", prepare=lambda batch: batch[:2]), data=data)
    assert module.packet_bits() == pytest.approx(BITS, rel=0.03)


@pytest.mark.parametrize("precision", ["bf16-true", "64-true"])
def test_given_batches_follow_the_precision_of_the_trainer(precision):
    module = Regressor()
    fit(module, CCAInit("net.0", [(X, Y)]), Calibrate(X), precision=precision)
    assert module.float().packet_bits() == pytest.approx(BITS, rel=0.03)


def test_calibration_takes_no_batches_away_from_training():
    module = Regressor()
    fit(module, Calibrate(num_batches=3), data=loader(num_workers=1, persistent_workers=True))
    assert module.seen == len(X)
    with pytest.raises(ValueError, match="read twice"):
        fit(Regressor(), Calibrate(), data=iter(loader()))


@pytest.mark.slow
@pytest.mark.parametrize("every_n_epochs", [None, 1])
def test_rebudget_undoes_the_drift_of_training(every_n_epochs):
    at_epoch_end = []

    class Measure(Callback):
        def on_train_epoch_end(self, trainer, module):
            at_epoch_end.append(module.packet_bits())

    module = Regressor(learning_rate=0.1)
    fit(module, Calibrate(), Rebudget(every_n_epochs=every_n_epochs), Measure(), epochs=2)
    on_budget = pytest.approx(BITS, rel=0.03)
    assert module.packet_bits() == on_budget
    assert [bits == on_budget for bits in at_epoch_end] == [every_n_epochs == 1] * 2


@pytest.mark.parametrize("name", ["vmivq", "block_vq_own"])
def test_the_monitor_logs_the_codes_that_the_epoch_used(name):
    module = gibq.calibrate(Regressor(name), X)
    logged = fit(module, QuantizerMonitor(), data=loader(X[:20], Y[:20])).callback_metrics
    symbols = module.net[1].quantize(module.net[0](X[:20])).symbols
    books = [symbols] if name == "vmivq" else symbols.T
    usage = sum(len(set(book.flatten().tolist())) for book in books) / (64 * len(books))
    assert logged["net.1/codebook_usage"] == pytest.approx(usage)
    assert (logged["net.1/bits"], logged["net.1/active_features"]) == (BITS, FEATURES)


def test_the_monitor_logs_about_the_length_of_the_packets():
    module = Regressor()
    logged = fit(module, Calibrate(), QuantizerMonitor()).callback_metrics
    assert 0 < module.packet_bits() - logged["net.1/bits"] < 5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ecdq", "trellis", "block_vq"])
@pytest.mark.parametrize("place", [0, 1, None])
def test_weight_averaging_leaves_a_quantizer_that_decodes_its_packets(name, place):
    module, callbacks = Regressor(name, 1e-3), [WeightAveraging()]
    if place is None:
        gibq.calibrate(module, (X, Y))
    else:
        callbacks.insert(place, Calibrate())
    fit(module, *callbacks, epochs=2)
    layer, z = module.net[1].eval(), module.net[0](X).detach()
    assert torch.equal(layer.decompress(layer.compress(z)), layer(z))
    assert module.packet_bits() == pytest.approx(BITS, rel=0.1)


def small_batches(*tensors):
    return DataLoader(TensorDataset(*(tensors or (X, Y))), batch_size=80)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ecdq", "trellis", "ecdq_capped", "block_vq", "vmivq"])
def test_one_callback_trains_each_layer_within_its_budget(name):
    lengths = []

    class Measure(Callback):
        def on_train_batch_end(self, trainer, module, outputs, batch, batch_idx):
            if batch_idx == 29:  # The budget is not restored yet.
                lengths.append(module.packet_bits())

    module = Regressor(name, 2e-2)
    fit(module, KeepBudget(), Measure(), data=small_batches(), epochs=6)
    assert max(lengths) < 1.15 * BITS
    assert module.packet_bits() == pytest.approx(BITS, rel=0.03)
    x, y = task(seed=1)
    assert nmse(pickle.loads(pickle.dumps(module)).eval()(x), y) < 0.25


def test_the_callback_adds_no_term_that_the_step_has_added_itself():
    class Complete(Regressor):
        def training_step(self, batch, batch_idx):
            with gibq.record(self) as rec:
                loss = super().training_step(batch, batch_idx)
            return {"loss": loss + rec.loss}

    plain, complete = Regressor("vmivq", 1e-2), Complete("vmivq", 1e-2)
    complete.load_state_dict(plain.state_dict())
    start = gibq.calibrate(pickle.loads(pickle.dumps(plain)), X).net[1].codebook
    for module in (plain, complete):
        fit(module, KeepBudget())
    torch.testing.assert_close(complete.state_dict(), plain.state_dict())
    assert not torch.allclose(plain.net[1].codebook, start, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("first_stage", ["ecdq", "vmivq", None])
def test_a_second_stage_keeps_what_the_first_has_learned(first_stage):
    first = Regressor(first_stage or "ecdq", 3e-2)
    if first_stage is None:
        first.net[1] = nn.Identity()
    fit(first, *[KeepBudget()] * bool(first_stage), data=small_batches(), epochs=3)
    second = Regressor(first_stage or "ecdq")
    second.load_state_dict(first.state_dict(), strict=False)
    with pytest.warns(gibq.FitWarning, match="CCAInit keeps the weights"):
        fit(second, CCAInit("net.0"), Calibrate())
    assert second.net[1].fitted
    assert all(torch.equal(second.state_dict()[key], value) for key, value in first.state_dict().items())
    fit(second, CCAInit("net.0", force=True), Calibrate(force=True))
    assert not torch.equal(second.net[0].weight, first.net[0].weight)
    assert second.packet_bits() == pytest.approx(BITS, rel=0.03)


def test_calibration_stands_for_all_of_an_ordered_loader():
    x = X * torch.linspace(0.1, 3, len(X))[:, None]
    module = Regressor()
    fit(module, Calibrate(num_batches=8), data=small_batches(x, Y))
    assert mean_bits(module.net[1].compress(module.net[0](x))) == pytest.approx(BITS, rel=0.05)
