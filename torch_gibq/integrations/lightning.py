"""Lightning callbacks that fit, keep on budget and watch the torch_gibq layers of any ``LightningModule``.

::

    Trainer(callbacks=[KeepBudget(), QuantizerMonitor()])
"""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel
from torch.utils.data import DataLoader

from torch_gibq._plain_checks import check_choice, check_count
from torch_gibq._ranks import from_all_ranks
from torch_gibq.errors import warn
from torch_gibq.fitting.directions import OBJECTIVES
from torch_gibq.layers.projection import GIBProjection
from torch_gibq.layers.quantizer import Quantizer
from torch_gibq.running.batches import Batches, calls, repeatable
from torch_gibq.running.call import Call
from torch_gibq.running.models import find_module
from torch_gibq.running.samples import Samples, as_samples
from torch_gibq.training.calibration import calibrate
from torch_gibq.training.canonical import cca_init
from torch_gibq.training.pricing import Prices
from torch_gibq.training.recording import Record, record
from torch_gibq.training.skill import is_trained
from torch_gibq.training.starting import start_layers

__all__ = ["CCAInit", "Calibrate", "KeepBudget", "QuantizerMonitor", "Rebudget"]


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

    def _data(self, trainer: Trainer) -> Iterable[Call]:
        if self._batches is not None:
            return _GivenBatches(trainer, self._batches)
        trainer.fit_loop.setup_data()  # Gives each rank its shard. It does nothing the second time.
        loader = trainer.train_dataloader
        if loader is None or isinstance(loader, Iterator | dict) or _holds_loaders(loader):
            raise ValueError(
                f"{type(self).__name__} needs one training loader that can be read twice, but the trainer "
                f"has {type(loader).__name__}. Pass batches=... instead."
            )
        return _sample_of(loader, trainer, self._num_batches, self._prepare)


class Calibrate(_DataCallback):
    """Runs :func:`torch_gibq.calibrate` before training and before the sanity validation, unless it resumes.

    Layers that are fitted or trained already, as after loading a checkpoint, stay as they are. Under DDP each rank
    reads its shard, and all end with the same state.

    Args:
        batches: The data, as for ``calibrate``. By default, samples from all over the training loader.
        num_batches: How many batches of the training loader each rank takes.
        prepare: Turns a batch of the training loader into a tensor, an ``(x, y)`` pair or a dict of keyword
            arguments, if it is none of these.
        model: The name of the submodule to run, if not the ``LightningModule`` itself.
        force: Fit all layers, and so forget what they have learned.
    """

    _chooses_aims = False

    def __init__(
        self,
        batches: Batches | None = None,
        *,
        num_batches: int = 64,
        prepare: Callable[[Any], Any] | None = None,
        model: str = "",
        force: bool = False,
    ) -> None:
        super().__init__(batches, num_batches=num_batches, prepare=prepare, model=model)
        self._force = force

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if _starts_afresh(trainer):
            options = {"force": self._force, "chooses_aims": self._chooses_aims, "progress": _shows_progress(trainer)}
            start_layers(self._model(pl_module), self._data(trainer), **options)
            _restart_averages(trainer, pl_module)


class CCAInit(_DataCallback):
    """Runs :func:`torch_gibq.cca_init` before training, unless it resumes. List it before :class:`Calibrate`.

    It leaves a model alone, with a warning, if its quantizers are fitted or it predicts its targets already.

    Args:
        layer: Its name within ``model``.
        objective: ``"mi"`` for CCA; ``"mse"`` for the principal axes of the linear prediction.
        force: Replace the layer's weights even then.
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
        force: bool = False,
    ) -> None:
        super().__init__(batches, num_batches=num_batches, prepare=prepare, model=model)
        check_choice("objective", objective, OBJECTIVES)
        self._layer = layer
        self._objective = objective
        self._force = force

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not _starts_afresh(trainer):
            return
        model = self._model(pl_module)
        layer = find_module(model, self._layer)
        data = self._data(trainer)
        is_fitted = isinstance(layer, GIBProjection) and layer.fitted
        if not self._force and (is_fitted or any(from_all_ranks(lambda: is_trained(model, data)))):
            warn(f"CCAInit keeps the weights of {self._layer!r}, as the model is trained. Else pass force=True.")
            return
        cca_init(model, self._layer, data, objective=self._objective)
        _restart_averages(trainer, pl_module)


class Rebudget(_DataCallback):
    """Brings the variable-rate quantizers back on their budgets when training ends.

    Args:
        every_n_epochs: Also do so after these epochs, ahead of the checkpoints saved at their end.
        shared: As for :func:`torch_gibq.calibrate`.
        batches, num_batches, prepare, model: As for :class:`Calibrate`.
    """

    def __init__(
        self,
        batches: Batches | None = None,
        *,
        every_n_epochs: int | None = None,
        shared: bool | None = None,
        num_batches: int = 64,
        prepare: Callable[[Any], Any] | None = None,
        model: str = "",
    ) -> None:
        super().__init__(batches, num_batches=num_batches, prepare=prepare, model=model)
        if every_n_epochs is not None:
            check_count("every_n_epochs", every_n_epochs)
        self._every_n_epochs = every_n_epochs
        self._shared = shared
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
        calibrate(model, self._data(trainer), rebudget=True, shared=self._shared, progress=_shows_progress(trainer))
        self._is_on_budget = True


class KeepBudget(Rebudget, Calibrate):
    """Does all that the torch_gibq layers need around a plain ``training_step``.

    It fits them as :class:`Calibrate` does. It adds a ``BitBudget`` and the layers' own loss terms to the loss of each
    step, unless they are part of it already. And it restores the budget as :class:`Rebudget` does.

    Layers whose ``objective`` or ``rule`` was left at its default get a better start: a projection aims for the squared
    error of real targets, and a quantizer for that of its own features.

    Args:
        shared: Let the quantizers share the sum of their budgets as the task needs. Otherwise each keeps its own.
        every_n_epochs: How often to restore the budget besides at the end.
        batches, num_batches, prepare, model: As for :class:`Calibrate`.
    """

    _chooses_aims = True

    def __init__(
        self,
        batches: Batches | None = None,
        *,
        shared: bool = False,
        every_n_epochs: int | None = 1,
        num_batches: int = 64,
        prepare: Callable[[Any], Any] | None = None,
        model: str = "",
    ) -> None:
        options: dict[str, Any] = {"num_batches": num_batches, "prepare": prepare, "model": model}
        super().__init__(batches, every_n_epochs=every_n_epochs, shared=shared, **options)
        self._prices: Prices | None = None
        self._saved_prices: dict[str, Tensor] = {}
        self._patches = contextlib.ExitStack()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not pl_module.automatic_optimization:
            raise ValueError(
                "KeepBudget cannot add to a loss that the module optimizes by itself. Use gibq.record and a BitBudget "
                "in its step, with the callbacks Calibrate and Rebudget."
            )
        self._prices = Prices(self._model(pl_module), bool(self._shared)).to(pl_module.device)
        self._prices.load_state_dict(self._saved_prices, strict=False)

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        """No hook can change the loss. So the step is wrapped, only while it runs, as a module must stay picklable."""
        self._patches.close()
        step = pl_module.training_step

        @functools.wraps(step)
        def priced_step(*args: Any, **kwargs: Any) -> Any:
            assert self._prices is not None
            with record(self._model(pl_module)) as rec:
                output = step(*args, **kwargs)
            if isinstance(output, Mapping):
                return {**output, "loss": self._prices(output["loss"], rec)}
            return None if output is None else self._prices(output, rec)

        attributes = vars(pl_module)
        if "training_step" in attributes:  # As in a compiled module.
            self._patches.callback(attributes.update, training_step=step)
        else:
            self._patches.callback(attributes.pop, "training_step")
        attributes["training_step"] = priced_step

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._patches.close()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._patches.close()  # A module may end its epoch before the last batch has run.
        super().on_train_epoch_end(trainer, pl_module)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._patches.close()

    def state_dict(self) -> dict[str, Any]:
        return {} if self._prices is None else dict(self._prices.state_dict())

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._saved_prices = state_dict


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


def _sample_of(loader: Any, trainer: Trainer, batches: int, prepare: Callable[[Any], Any] | None) -> Samples:
    """Return samples from all over the training loader, as the training step would get them."""
    if isinstance(loader, DataLoader) and loader.persistent_workers:
        # Such a loader has a single iterator, and the trainer already holds it.
        loader = copy.copy(loader)
        loader._iterator = None

    def prepared(batch: Any) -> Any:
        batch = trainer.precision_plugin.convert_input(batch)
        batch = trainer.strategy.batch_to_device(trainer.lightning_module._on_before_batch_transfer(batch))
        return batch if prepare is None else prepare(batch)

    return as_samples(loader, None, most_batches=batches, prepare=prepared)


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
