"""The settings of a run, and the loop that measures an experiment's points over its trials."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from tqdm.auto import tqdm

from torch_gibq._plain_checks import check_count
from torch_gibq.layers.codebook import MAX_BITS_PER_BLOCK
from torch_gibq.recipes.regression.network import NetworkSettings

from .problems import GaussianProblem, PoseProblem, Problem
from .store import Row, Store

T = TypeVar("T")

_FEWEST_SAMPLES = 100


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The flags of ``gibq paper`` that its numbers depend on. Building one checks them."""

    trials: int
    network_trials: int
    train_samples: int
    test_samples: int
    points: int | None
    bits_per_block: Sequence[int]
    network: NetworkSettings
    trainer: dict[str, Any]
    seed: int

    def __post_init__(self) -> None:
        check_count("trials", self.trials)
        check_count("network_trials", self.network_trials)
        check_count("train_samples", self.train_samples, _FEWEST_SAMPLES)
        check_count("test_samples", self.test_samples, _FEWEST_SAMPLES)
        check_count("seed", self.seed, 0, most=2**32 - 1)
        if self.points is not None:
            check_count("points", self.points, 2)
        if not self.bits_per_block:
            raise ValueError("bits_per_block needs at least one value.")
        for bits in self.bits_per_block:
            check_count("bits_per_block", bits, 1, MAX_BITS_PER_BLOCK)
        for name in ("latent_features", "num_blocks", "objective"):
            if getattr(self.network, name) != getattr(NetworkSettings(), name):
                raise ValueError(f"figure 8 fixes network.{name}. To vary it, use gibq synthetic or gibq pose.")
        devices = self.trainer["devices"]
        is_one_device = len(devices) == 1 if isinstance(devices, list) else devices == 1
        if not is_one_device or self.trainer.get("num_nodes", 1) != 1:
            raise ValueError("the networks of figure 8 train on one device. Leave out trainer.devices and num_nodes.")


@dataclass(frozen=True)
class Study:
    """What every experiment is given. Only figure 8 has ``poses``."""

    settings: Settings
    store: Store
    poses: PoseProblem | None

    def thin(self, values: Sequence[T]) -> list[T]:
        """As many of a curve's values as the settings allow, evenly spread, with both ends."""
        count = min(self.settings.points or len(values), len(values))
        return [values[round(place)] for place in np.linspace(0, len(values) - 1, count)]

    def gaussian_trials(self, inputs: int, targets: int, trials: int) -> Iterator[GaussianProblem]:
        """One at a time, since each holds its samples."""
        settings = self.settings
        for seed in range(settings.seed, settings.seed + trials):
            yield GaussianProblem(inputs, targets, settings.train_samples, settings.test_samples, seed)

    def average(
        self, measure: Callable[..., Row], problems: Iterable[Problem], points: Sequence[Row], **shared: Any
    ) -> list[Row]:
        """Return each point with the mean of ``measure(problem, **point, **shared)`` over the problems.

        Each measurement is stored under the function's name, the problem and those arguments, so it must
        depend on nothing else.
        """
        trials: list[list[Row]] = [[] for _ in points]
        for number, problem in enumerate(problems, 1):
            for point, results in zip(tqdm(points, f"Trial {number}", unit="point", leave=False), trials, strict=True):
                settings = {"experiment": measure.__name__, **problem.identity, **point, **shared}
                results.append(self.store.fetch(settings, functools.partial(measure, problem, **point, **shared)))
        return [point | _mean(results) for point, results in zip(points, trials, strict=True)]


def grid(**axes: Iterable[Any]) -> list[Row]:
    """Every combination of the axes' values."""
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _mean(results: list[Row]) -> Row:
    means = {key: np.mean([result[key] for result in results], axis=0).tolist() for key in results[0]}
    return means | {"nmse_by_trial": [result["nmse"] for result in results]}
