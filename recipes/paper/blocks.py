"""Figures 6 to 8: block vector quantization, after the linear bottleneck (GMI-VQ) or a network (VMI-VQ)."""

import dataclasses
import math
import shutil
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_gibq import BlockVQ, GIBProjection, TaskCodec
from torch_gibq.recipes.metrics import mpjpe, nmse
from torch_gibq.recipes.regression.evaluation import Result, evaluate
from torch_gibq.recipes.regression.network import NetworkSettings
from torch_gibq.theory.partition import PERMUTATIONS
from torch_gibq.theory.readout import least_squares_readout

from .problems import PoseProblem, Problem
from .store import Row
from .study import Study, grid

INPUTS = 50
TARGETS = 36

_BLOCKS_BY_LATENT_SIZE = {18: 9, 24: 8, 36: 12}
_BITS_PER_BLOCK = range(2, 10)


def permutations_by_rate(study: Study) -> list[Row]:
    """Figure 6: the three orders of all features."""
    return _permutations(study, study.thin(_BITS_PER_BLOCK))


def block_sizes(study: Study) -> list[Row]:
    """Figure 7: the same at the highest rate."""
    return _permutations(study, [_BITS_PER_BLOCK[-1]])


def linear_against_learned(study: Study) -> list[Row]:
    """Figure 8: both codecs at three latent sizes and unquantized, on Gaussian data and on poses."""
    assert study.poses is not None
    settings = study.settings
    layouts = {"latent_size": _BLOCKS_BY_LATENT_SIZE, "bits_per_block": settings.bits_per_block}
    training = {"network": dataclasses.asdict(settings.network), "trainer": settings.trainer}

    def vmi_vq(problem: Problem, **arguments: Any) -> Row:
        workshop = study.store.path({**problem.identity, **arguments}).with_suffix("")
        return _train(problem, workshop, **arguments)

    experiments: list[tuple[str, Any, list[Row], Row]] = [
        ("gmi_vq", gmi_vq, grid(**layouts, permutation=["interleaved"]), {}),
        ("unquantized_linear", unquantized_linear, [{}], {}),
        ("vmi_vq", vmi_vq, grid(**layouts), training),
        ("unquantized_network", vmi_vq, [{"latent_size": TARGETS, "bits_per_block": None}], training),
    ]
    rows = []
    for data in ("gaussian", "poses"):
        for model, measure, points, shared in experiments:
            trials = study.gaussian_trials(INPUTS, TARGETS, settings.network_trials)
            means = study.average(measure, trials if data == "gaussian" else [study.poses], points, **shared)
            rows += [{"data": data, "model": model, **row} for row in means]
    return rows


@torch.no_grad()
def gmi_vq(problem: Problem, latent_size: int, bits_per_block: int, permutation: str) -> Row:
    train = problem.task.train
    blocks = _BLOCKS_BY_LATENT_SIZE[latent_size]
    inputs = train.x.shape[1]
    targets = train.y.shape[1]
    features = min(latent_size, inputs)

    def fit(max_block_size: int) -> tuple[TaskCodec, list[int]]:
        options: Row = {"max_block_size": max_block_size, "permutation": permutation, "seed": problem.seed}
        layer = BlockVQ(features, blocks, bits_per_block, **options)
        codec = TaskCodec(GIBProjection(inputs, features), layer, targets).fit(train.x, train.y)
        return codec.eval(), [len(block) for block in layer.blocks]

    # The paper leaves the largest block open. A limit harms the contiguous order and mostly helps the others,
    # so the training data choose.
    codec, sizes = fit(features)
    limit = 2 * math.ceil(features / blocks)
    if max(sizes) > limit:
        codec, sizes = min((codec, sizes), fit(limit), key=lambda fitted: nmse(fitted[0](train.x), train.y))
    numbers = _numbers(problem, evaluate(codec, problem.task.test))
    return numbers | {"nominal_bits": blocks * bits_per_block, "block_sizes": sizes}


def unquantized_linear(problem: Problem) -> Row:
    task = problem.task
    weight, bias = least_squares_readout(task.train.x, task.train.y)
    return _errors(problem, task.test.x.double() @ weight.T + bias)


def _permutations(study: Study, rates: list[int]) -> list[Row]:
    points = grid(permutation=PERMUTATIONS, latent_size=[TARGETS], bits_per_block=rates)
    return study.average(gmi_vq, study.gaussian_trials(INPUTS, TARGETS, study.settings.trials), points)


def _train(
    problem: Problem, folder: Path, latent_size: int, bits_per_block: int | None, network: Row, trainer: Row
) -> Row:
    """Train one network, or continue from its checkpoint in ``folder``, which is removed at the end."""
    from torch_gibq.recipes.regression.training import (  # Lightning takes seconds to import.
        CHECKPOINT,
        train_and_evaluate,
    )

    blocks = _BLOCKS_BY_LATENT_SIZE[latent_size]
    network = {"validation_share": 0, **network}  # The paper trains for a fixed time.
    settings = dataclasses.replace(NetworkSettings(**network), latent_features=latent_size, num_blocks=blocks)
    quantizer, bits = ("vmivq", blocks * bits_per_block) if bits_per_block else (None, 0)
    resume = (folder / CHECKPOINT).exists()
    try:
        result = train_and_evaluate(
            problem.task, quantizer, bits, settings, trainer=trainer, seed=problem.seed, folder=folder, resume=resume
        )
    except ValueError as error:
        if not resume:
            raise
        raise ValueError(f"cannot continue the training in {folder}; delete it to start again. ({error})") from error
    shutil.rmtree(folder, ignore_errors=True)
    return _numbers(problem, result) | {"nominal_bits": bits} if quantizer else _errors(problem, result.prediction)


def _numbers(problem: Problem, result: Result) -> Row:
    return {"bits": result.bits, "codebook_usage": result.codebook_usage, **_errors(problem, result.prediction)}


def _errors(problem: Problem, prediction: Tensor) -> Row:
    target = problem.task.test.y
    errors = {"nmse": nmse(prediction, target)}
    return errors | {"mpjpe": mpjpe(prediction, target)} if isinstance(problem, PoseProblem) else errors
