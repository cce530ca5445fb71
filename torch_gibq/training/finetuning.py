"""Trains a bottleneck or a codec further while its budget holds, and keeps only what helps on held-out data."""

import math

import torch
from torch import nn
from tqdm.auto import tqdm

from torch_gibq._plain_checks import check_amount, check_choice, check_count
from torch_gibq._ranks import alone
from torch_gibq.codecs.codec import LatentCodec
from torch_gibq.layers.codec import TaskCodec
from torch_gibq.running.batches import Batches
from torch_gibq.running.models import evaluating, unwrap
from torch_gibq.running.samples import Samples
from torch_gibq.running.tasks import TaskSpec

from .tuning.descent import descend, only_training
from .tuning.inserted import TunedModel
from .tuning.judge import Judge
from .tuning.latent_codec import TunedLatentCodec
from .tuning.subject import Options, Subject
from .tuning.task_codec import TunedTaskCodec

_HELD_OUT_SHARE = 0.2
_HELD_OUT = (128, 4096)
"""The most samples to judge on lie in this range, and grow with the training's length."""
_TRAINED_PER_HELD_OUT = 16
_REFIT_BATCHES = 100
_CHECKS = (1 / 8, 1 / 4, 1 / 2, 1)
"""The shares of the steps after which the model is judged."""
_RETREATS = (1 / 2, 1 / 4)
"""Part of the way keeps that part of a true gain, but only the square of it of the harm that fitted noise does."""


@torch.inference_mode(False)
def finetune(
    model: nn.Module,
    data: Batches,
    *,
    steps: int = 500,
    validation: Batches | None = None,
    train: str = "bottleneck",
    targets: str | None = None,
    task: TaskSpec | None = None,
    min_bytes: int | None = None,
    lr: float = 1e-2,
    model_lr: float = 1e-4,
    progress: bool = True,
) -> list[float]:
    """Train a model with a bottleneck, a ``TaskCodec`` or a ``LatentCodec`` in place; return each step's task loss.

    Several states along the way are put on the budget and compared on held-out data, and the best is kept. If none is
    reliably better than the first, that one stays, with a warning. BatchNorm statistics and modes stay as they are. If
    anything fails, so do the weights. It runs on this process alone; to use many devices, train the inserted model
    under DDP as you would any other.

    Args:
        data: Batches as for ``insert``, in any order. A ``DataLoader`` streams. Of other data, up to 2 GB are kept.
        steps: The number of Adam steps. The learning rate has a short warm-up and a cosine decay.
        validation: The held-out batches. By default they are up to a fifth of ``data``.
        train: ``"bottleneck"`` alone, or the whole ``"model"`` except parameters that you have frozen. Of a
            ``LatentCodec``, the first trains the encoder, ``"decoder"`` the decoder, and ``"model"`` both. All parts of
            a ``TaskCodec`` always train.
        targets: The ``"outputs"`` of the original model, which is the default, or the ``"labels"`` in ``data``. A
            ``TaskCodec`` always learns from labels.
        task: By default the one given to ``insert``; a callable must be given again. For a ``TaskCodec``, the squared
            error by default.
        min_bytes: Under a cap, the steps take turns among lengths from this one up to the cap, so that all gain.
            It is a sixteenth of the cap by default. Give the cap itself to train for that length alone.
        lr: The bottleneck's learning rate, relative to the size of each of its tensors.
        model_lr: The learning rate of the model's own parameters, and of a ``LatentCodec``'s.
        progress: Show a bar.
    """
    check_count("steps", steps)
    check_choice("train", train, ("bottleneck", "decoder", "model"))
    check_choice("targets", targets, (None, "outputs", "labels"))
    check_amount("lr", lr)
    check_amount("model_lr", model_lr)
    subject = _subject(unwrap(model), Options(train, targets, task, min_bytes, lr, model_lr))
    if any(weight.dtype == torch.float16 for weight in subject.rates):
        raise ValueError(
            "Adam's updates underflow in float16. Call model.float() first, or train the bottleneck alone."
        )
    training, held_out = _parted(subject, data, validation, steps)
    original = subject.state()
    try:
        with evaluating(subject.model), only_training(subject), alone():
            for_tables = training.some(_REFIT_BATCHES * training.batch_size)
            judge = Judge(subject, for_tables, held_out.stored(subject.batch_dim), may_be_seen=validation is None)
            return _tune(subject, training, judge, steps, progress)
    except BaseException:
        subject.restore(original)
        raise


def _subject(model: nn.Module, options: Options) -> Subject:
    if isinstance(model, TaskCodec):
        return TunedTaskCodec(model, options)
    if isinstance(model, LatentCodec):
        return TunedLatentCodec(model, options)
    return TunedModel(model, options)


def _parted(subject: Subject, data: Batches, validation: Batches | None, steps: int) -> tuple[Samples, Samples]:
    """Return the samples to train on, and those to judge on."""
    samples = subject.samples(data)
    if not samples.count:
        raise ValueError("data is empty. Pass at least one batch.")
    if validation is not None:
        held_out = subject.samples(validation)
        if not held_out.count:
            raise ValueError("validation is empty. Pass at least one batch, or leave it out.")
        return samples, held_out.some(_HELD_OUT[1])
    if samples.count == 1:
        return samples, samples  # Nothing can be shown on one sample, so the judge will keep the first state.
    affordable = max(_HELD_OUT[0], min(steps * samples.batch_size // _TRAINED_PER_HELD_OUT, _HELD_OUT[1]))
    training, held_out = samples.parted(min(math.ceil(_HELD_OUT_SHARE * samples.count), affordable))
    return training if training.count else samples, held_out


def _tune(subject: Subject, training: Samples, judge: Judge, steps: int, progress: bool) -> list[float]:
    checks = {math.ceil(share * steps) for share in _CHECKS}
    history = []
    for loss in tqdm(descend(subject, training, steps), "fine-tuning", steps, False, disable=not progress, delay=1):
        history.append(loss)
        if len(history) in checks:
            judge.consider(subject.state())
    last = subject.state()
    if subject.budget is not None:
        judge.consider(last, refits=True)
    for share in _RETREATS:
        judge.consider(judge.first_state.towards(last, share))
    judge.conclude()
    return history
