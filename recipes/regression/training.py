"""Trains one network on one task with Lightning, and measures it."""

import contextlib
import dataclasses
import io
import logging
import math
import sys
import warnings
from collections.abc import Iterator, Mapping
from itertools import count
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from jsonargparse import ArgumentError, ArgumentParser
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar, TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torch_gibq import VMIVQ, Quantizer, calibrate
from torch_gibq._files import SAFETENSORS, check_output, make_folder, write_atomically
from torch_gibq._plain_checks import check_count
from torch_gibq.formats.files import read_torch_file
from torch_gibq.integrations.lightning import Calibrate, CCAInit, QuantizerMonitor
from torch_gibq.recipes.data import RegressionTask
from torch_gibq.recipes.flags import PARSER_MODE, explain

from .evaluation import Result, evaluate
from .module import TaskModule
from .network import NetworkSettings, TaskNetwork, make_quantizer
from .validation import KeepBest, parted

CHECKPOINT = "last.ckpt"
WEIGHTS = "model.safetensors"

_DEFAULT_EPOCHS = 20
_LEAST_EPOCH_STEPS = 50
_FEWEST_STEPS = 200
_CALIBRATION_SAMPLES = 1 << 15


def train_and_evaluate(
    task: RegressionTask,
    quantizer: str | Quantizer | None,
    bits: float,
    settings: NetworkSettings | None = None,
    *,
    trainer: Mapping[str, Any] | None = None,
    seed: int = 0,
    folder: Path | None = None,
    resume: bool = False,
) -> Result:
    """Train an encoder, a quantizer and a decoder on ``task.train``, and measure them on ``task.test``.

    Args:
        quantizer: ``"ecdq"``, ``"d4"``, ``"trellis"``, ``"block_vq"``, ``"vmivq"``, a layer of your own, or
            ``None`` for the same network without one.
        bits: The budget, which also sets the default size of the latent.
        settings: Of the network, its objective and its optimizer.
        trainer: Arguments of Lightning's ``Trainer``, as objects or as in a config. The default is 20 epochs,
            each of at least 50 steps.
        seed: Of the weights, the order of the batches and the noise.
        folder: For the logs, a checkpoint after each epoch and the final weights. Without it, nothing is
            written. An earlier run in it is moved aside.
        resume: Continue from the checkpoint in ``folder``, if there is one.

    Raises:
        ValueError: If a setting is invalid, the checkpoint is damaged or foreign, or training diverges.
    """
    settings = settings or NetworkSettings()
    check_count("seed", seed, 0)
    torch.manual_seed(seed)
    network = _network(task, quantizer, bits, settings)
    run = {
        "data": task.description,
        "quantizer": type(network.quantizer).__name__,
        "bits": bits,
        "seed": seed,
        **dataclasses.asdict(settings),
    }
    training, validation = parted(task.train, settings.validation_share)
    module = TaskModule(network, training, settings, seed, run)
    if "max_epochs" not in (trainer or {}):
        module.least_epoch_steps = _LEAST_EPOCH_STEPS
    rows = torch.randperm(len(training))[:_CALIBRATION_SAMPLES]
    x = training.x[rows]
    y = training.y[rows]

    callbacks: list[Callback] = [CCAInit("network.encoder.0", [(x, y)])] if settings.cca_init else []
    layer = network.quantizer
    if layer is not None:
        # A small file may have too few tokens for k-means. Learned codes also work from their random start.
        if not (isinstance(layer, VMIVQ) and len(x) * layer.num_blocks < layer.num_codes):
            # Without targets: what an untrained feature says of them is no guide to the bits it will need.
            callbacks.append(Calibrate(x))
        callbacks.append(QuantizerMonitor())
    keeper = KeepBest(training, validation)
    if len(validation):
        callbacks.append(keeper)
    with _quiet_lightning():
        lightning = _trainer(trainer or {}, callbacks, folder, math.ceil(len(training) / settings.batch_size))
        checkpoint = _checkpoint_to_resume(folder, run) if resume else None
        if folder is not None:
            _prepare(folder, is_resumed=checkpoint is not None)
        lightning.fit(module, ckpt_path=checkpoint, weights_only=True)

    network.cpu().float()
    if keeper.best:
        network.load_state_dict(keeper.best["weights"])
    _announce_end(lightning.global_step, keeper)
    if module.budget is not None:
        calibrate(network, x, rebudget=True, progress=False)
    if folder is not None and lightning.is_global_zero:
        write_atomically(folder / WEIGHTS, safetensors.torch.save(network.state_dict()))
    return dataclasses.replace(evaluate(network, task.test), validation_error=keeper.best.get("error"))


def is_first_process() -> bool:
    """Whether this is the process of a distributed run that prints and writes."""
    return getattr(rank_zero_only, "rank", 0) == 0


def announce(message: str) -> None:
    """Say what the run is doing, once for all processes."""
    if is_first_process():
        print(message, file=sys.stderr, flush=True)


def _announce_end(steps: int, keeper: KeepBest) -> None:
    if keeper.has_stopped:
        announce(f"It began to overfit, so it stopped after {steps} steps and keeps epoch {keeper.best['epoch'] + 1}")
    elif steps < _FEWEST_STEPS:
        announce(f"Warning: it trained for only {steps} steps. Raise --trainer.max_epochs, or leave it out.")


def _network(
    task: RegressionTask, quantizer: str | Quantizer | None, bits: float, settings: NetworkSettings
) -> TaskNetwork:
    # A private stream, so that every quantizer starts from the same encoder and decoder.
    with torch.random.fork_rng(devices=[]):
        layer = make_quantizer(quantizer, bits, settings) if isinstance(quantizer, str) else quantizer
    latent_features = settings.layout(bits)[0] if layer is None else layer.num_features
    x = task.train.x
    y = task.train.y
    network = TaskNetwork(x.shape[1], y.shape[1], layer, latent_features=latent_features, width=settings.width)
    network.inputs.fit(x)
    network.targets.fit(y)
    return network


def _trainer(given: Mapping[str, Any], callbacks: list[Callback], folder: Path | None, epoch_steps: int) -> Trainer:
    options = _typed_options(given)
    own = options.pop("callbacks", None) or []
    callbacks = [*callbacks, *(own if isinstance(own, list) else [own])]
    defaults: dict[str, Any] = {"enable_model_summary": False, "logger": False, "enable_checkpointing": False}
    if not {"max_steps", "max_time", "max_epochs"} & set(options):
        defaults["max_epochs"] = _DEFAULT_EPOCHS
    elif "max_epochs" not in options:
        defaults["max_epochs"] = -1
    else:  # A few short epochs would otherwise log nothing.
        defaults["log_every_n_steps"] = min(epoch_steps, _LEAST_EPOCH_STEPS)
    if folder is not None:
        defaults |= {
            "default_root_dir": folder,
            "logger": CSVLogger(folder, "logs"),
            "enable_checkpointing": True,
        }
        if options.get("enable_checkpointing", True):
            callbacks.append(ModelCheckpoint(folder, Path(CHECKPOINT).stem, enable_version_counter=False))
    if options.get("enable_progress_bar", True) and not any(isinstance(c, ProgressBar) for c in callbacks):
        callbacks.append(TQDMProgressBar(refresh_rate=50))
    trainer = Trainer(**{**defaults, **options}, callbacks=callbacks)
    if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
        trainer.strategy.checkpoint_io = _WholeCheckpoints()
    return trainer


class _WholeCheckpoints(TorchCheckpointIO):
    """Lightning copies a checkpoint over from the temporary folder, so a full disk would leave half of one."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None) -> None:
        if "://" in str(path) or storage_options is not None:
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        content = io.BytesIO()
        torch.save(checkpoint, content)
        make_folder(Path(path).parent)
        write_atomically(Path(path), content.getvalue())


def _typed_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Check the options against the signature of ``Trainer``, and build any that name a ``class_path``."""
    parser = ArgumentParser(exit_on_error=False, parser_mode=PARSER_MODE)
    parser.add_class_arguments(Trainer, "trainer", instantiate=False)
    try:
        options = parser.instantiate(parser.parse_object({"trainer": dict(given)})).trainer
    except ArgumentError as error:
        raise ValueError(explain(error)) from error
    return {name: options[name] for name in given}


def _checkpoint_to_resume(folder: Path | None, run: dict[str, Any]) -> Path | None:
    if folder is None:
        raise ValueError("resume needs the folder of the run. Pass folder=...")
    path = folder / CHECKPOINT
    if not path.exists():
        announce(f"There is no {path} to resume from, so this run starts afresh")
        return None
    try:
        checkpoint = read_torch_file(path)
        # A checkpoint from before the recipes validated is of a run that goes on with the present share.
        saved = {"validation_share": run["validation_share"], **checkpoint["run"]}
        step = checkpoint["global_step"]
    except (ValueError, LookupError, TypeError) as error:
        raise ValueError(
            f"{path} is damaged, or holds more than a run's tensors and plain values. Leave out resume to start again."
        ) from error
    if changed := [f"{key}={saved.get(key)!r}, not {run[key]!r}" for key in run if saved.get(key) != run[key]]:
        raise ValueError(f"{path} is of a run with {'; '.join(changed)}. Repeat its settings, or leave out resume.")
    announce(f"Resuming after step {step} from {path}")
    return path


@rank_zero_only
def _prepare(folder: Path, is_resumed: bool) -> None:
    make_folder(folder)
    if not is_resumed:
        _move_aside(folder)
    check_output(folder / WEIGHTS, SAFETENSORS, "Move it, or leave out resume.")


def _move_aside(folder: Path) -> None:
    earlier = [path for name in (CHECKPOINT, WEIGHTS, "logs") if (path := folder / name).exists()]
    if earlier:
        backup = next(path for number in count(1) if not (path := folder / f"earlier-{number}").exists())
        backup.mkdir()
        for path in earlier:
            path.rename(backup / path.name)


@contextlib.contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Drop Lightning's notices, keep its progress out of the results on stdout, and report refusals as bad input."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
            warnings.filterwarnings("ignore", "Checkpoint directory .* exists and is not empty")
            warnings.filterwarnings("ignore", "The number of training batches .* is smaller than the logging")
            warnings.filterwarnings("ignore", ".*LeafSpec.* is deprecated")
            yield
    except MisconfigurationException as error:
        raise ValueError(f"trainer: {error}") from error
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
