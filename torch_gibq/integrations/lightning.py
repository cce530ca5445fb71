"""Lightning callbacks that fit, keep on budget and watch the torch_gibq layers of any ``LightningModule``.

::

    Trainer(callbacks=[CCAInit("encoder.0"), Calibrate(), Rebudget(), QuantizerMonitor()])
"""

import contextlib
import copy
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel
from torch.utils.data import DataLoader

from torch_gibq._checks import check_choice, check_count
from torch_gibq.fitting.directions import OBJECTIVES
from torch_gibq.layers.quantizer import Quantizer
from torch_gibq.running.batches import Batches, calls, repeatable
from torch_gibq.running.call import Call
from torch_gibq.running.models import find_module
from torch_gibq.training.calibration import calibrate, cca_init
from torch_gibq.training.recording import Record, record

__all__ = ["CCAInit", "Calibrate", "QuantizerMonitor", "Rebudget"]


class _DataCallback(Callback):
    """Runs the model on some data outside the training loop."""

    def __init__(
        self,
        batches: Batches | None = None,
        *,
        num_batches: int = 64,
        prepare: Callable[[Any], Any] | None = None,
        model: str = "",
    ) -> None:
        check_count("num_batches", num_batches)
        self._batches = None if batches is None else repeatable(batches)
        self._num_batches = num_batches
        self._prepare = prepare
        self._model_name = model

    def _model(self, pl_module: LightningModule) -> nn.Module:
        model = find_module(pl_module, self._model_name)
        if type(model).forward in (LightningModule.forward, nn.Module.forward):
            raise ValueError(
                f"{type(self).__name__} runs the model, but {type(model).__name__} has no forward. "
                "Define it, or name the submodule to run with model='...'."
            )
        return model

    def _data(self, trainer: Trainer) -> Batches:
        if self._batches is not None:
            return _GivenBatches(trainer, self._batches)
        trainer.fit_loop.setup_data()  # Gives each rank its shard. It does nothing the second time.
        loader = trainer.train_dataloader
        if loader is None or isinstance(loader, Iterator | dict) or _holds_loaders(loader):
            raise ValueError(
                f"{type(self).__name__} needs one training loader that can be read twice, but the trainer "
                f"has {type(loader).__name__}. Pass batches=... instead."
            )
        return _TrainingBatches(trainer, loader, self._num_batches, self._prepare)


class Calibrate(_DataCallback):
    """Runs :func:`torch_gibq.calibrate` before training and before the sanity validation, unless it resumes.

    Under DDP each rank reads its shard, and all end with the same state.

    Args:
        batches: The data, as for ``calibrate``. By default, the start of the training loader.
        num_batches: How many batches of the training loader each rank reads.
        prepare: Turns a batch of the training loader into a tensor, an ``(x, y)`` pair or a dict of keyword
            arguments, if it is none of these.
        model: The name of the submodule to run, if not the ``LightningModule`` itself.
    """

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if _starts_afresh(trainer):
            calibrate(self._model(pl_module), self._data(trainer), progress=_shows_progress(trainer))
            _restart_averages(trainer, pl_module)


class CCAInit(_DataCallback):
    """Runs :func:`torch_gibq.cca_init` before training, unless it resumes. List it before :class:`Calibrate`.

    Args:
        layer: Its name within ``model``.
        objective: ``"mi"`` for CCA; ``"mse"`` for the principal axes of the linear prediction.
        batches, num_batches, prepare, model: As for :class:`Calibrate`.
    """

    def __init__(
        self,
        layer: str,
        batches: Batches | None = None,
        *,
        objective: str = "mi",
        num_batches: int = 64,
        prepare: Callable[[Any], Any] | None = None,
        model: str = "",
    ) -> None:
        super().__init__(batches, num_batches=num_batches, prepare=prepare, model=model)
        check_choice("objective", objective, OBJECTIVES)
        self._layer = layer
        self._objective = objective

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if _starts_afresh(trainer):
            cca_init(self._model(pl_module), self._layer, self._data(trainer), objective=self._objective)
            _restart_averages(trainer, pl_module)


class Rebudget(_DataCallback):
    """Brings the variable-rate quantizers back on their budgets when training ends.

    Args:
        every_n_epochs: Also do so after these epochs, ahead of the checkpoints saved at their end.
        batches, num_batches, prepare, model: As for :class:`Calibrate`.
    """

    def __init__(
        self,
        batches: Batches | None = None,
        *,
        every_n_epochs: int | None = None,
        num_batches: int = 64,
        prepare: Callable[[Any], Any] | None = None,
        model: str = "",
    ) -> None:
        super().__init__(batches, num_batches=num_batches, prepare=prepare, model=model)
        if every_n_epochs is not None:
            check_count("every_n_epochs", every_n_epochs)
        self._every_n_epochs = every_n_epochs
        self._is_on_budget = False

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._is_on_budget = False

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._every_n_epochs and (trainer.current_epoch + 1) % self._every_n_epochs == 0:
            self._rebudget(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._is_on_budget:
            self._rebudget(trainer, pl_module)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if _averages(trainer):  # They replace the weights when training ends, perhaps after this callback's turn.
            self._rebudget(trainer, pl_module)

    def _rebudget(self, trainer: Trainer, pl_module: LightningModule) -> None:
        model = self._model(pl_module)
        calibrate(model, self._data(trainer), rebudget=True, progress=_shows_progress(trainer))
        self._is_on_budget = True


class QuantizerMonitor(Callback):
    """Logs, under the name of each quantizer:

    * ``bits``: the ideal code length of a sample in this rank's batch, at each logging step. A packet adds
      its ending on a whole byte.
    * ``active_features``: how many features are sent, at each logging step.
    * ``codebook_usage``: the share of the codes that any rank used in the epoch, at its end.
    """

    def __init__(self) -> None:
        self._recording = contextlib.ExitStack()
        self._record = Record()
        self._quantizers: dict[str, Quantizer] = {}
        self._hits: dict[str, Tensor] = {}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        modules = pl_module.named_modules()
        self._quantizers = {
            name: module for name, module in modules if isinstance(module, Quantizer) and not module.takes_scales
        }
        # Every rank needs every count, even of a quantizer that its own batches never reach.
        self._hits = {name: quantizer.count_codes(None) for name, quantizer in self._quantizers.items()}

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        self._recording.close()  # A module may end its epoch before the last batch has run.
        self._record = self._recording.enter_context(record(pl_module))

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._recording.close()
        calls = self._record.calls
        self._record = Record()
        bits: dict[str, Tensor] = {}
        for name, result in calls:
            bits[name] = bits.get(name, 0) + result.bits.detach().mean()
            if name in self._quantizers:
                self._hits[name] += self._quantizers[name].count_codes(result.symbols)
        if batch_idx > 0 and not trainer._logger_connector.should_update_logs:
            return  # Logging is slow, and the logger would drop these.
        for name, spent in bits.items():
            pl_module.log(f"{name}/bits", spent, batch_size=1)
            if name in self._quantizers:  # A conditional quantizer sends every element.
                pl_module.log(f"{name}/active_features", float(self._quantizers[name].active_features), batch_size=1)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._recording.close()
        for name, hits in self._hits.items():
            if hits.numel():
                usage = (trainer.strategy.reduce(hits.float(), reduce_op="sum") > 0).float().mean()
                pl_module.log(f"{name}/codebook_usage", usage, sync_dist=True)
                hits.zero_()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._recording.close()


class _GivenBatches:
    """The user's batches in the precision of the model, which the trainer may have cast."""

    def __init__(self, trainer: Trainer, batches: Batches) -> None:
        self.trainer = trainer
        self.batches = batches

    def __iter__(self) -> Iterator[Call]:
        return (call.map(self.trainer.precision_plugin.convert_input) for call in calls(self.batches))


class _TrainingBatches:
    """The first batches of the training loader, as the training step would get them."""

    def __init__(self, trainer: Trainer, loader: Any, count: int, prepare: Callable[[Any], Any] | None) -> None:
        self.trainer = trainer
        self.loader = loader
        self.count = count
        self.prepare = prepare

    def __iter__(self) -> Iterator[Any]:
        trainer = self.trainer
        loader = self.loader
        if isinstance(loader, DataLoader) and loader.persistent_workers:
            # Such a loader has a single iterator, and the trainer already holds it.
            loader = copy.copy(loader)
            loader._iterator = None
        for batch in islice(loader, self.count):
            batch = trainer.precision_plugin.convert_input(batch)
            batch = trainer.strategy.batch_to_device(trainer.lightning_module._on_before_batch_transfer(batch))
            yield batch if self.prepare is None else self.prepare(batch)


def _averages(trainer: Trainer) -> list[nn.Module]:
    """Return the copies of the model that Lightning's weight averaging callbacks keep."""
    copies = (getattr(callback, "_average_model", None) for callback in trainer.callbacks)  # type: ignore[attr-defined]
    return [each.module if isinstance(each, AveragedModel) else each for each in copies if each is not None]


def _restart_averages(trainer: Trainer, pl_module: LightningModule) -> None:
    """The copies were made before the layers were fitted."""
    for average in _averages(trainer):
        average.load_state_dict(pl_module.state_dict())


def _holds_loaders(loader: Any) -> bool:
    return isinstance(loader, list | tuple) and any(isinstance(part, DataLoader) for part in loader)


def _starts_afresh(trainer: Trainer) -> bool:
    return trainer.ckpt_path is None and trainer.global_step == 0


def _shows_progress(trainer: Trainer) -> bool:
    return trainer.is_global_zero and trainer.progress_bar_callback is not None
