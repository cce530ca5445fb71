"""Runs the linear codec or the trained network over several budgets."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from itertools import count, product
from pathlib import Path
from typing import Any, NamedTuple

import torch
from tqdm.auto import tqdm

from torch_gibq import Moments, fit_codec
from torch_gibq._plain_checks import check_amount, check_count
from torch_gibq.layers.quantizer import AUTO
from torch_gibq.recipes.data import RegressionTask
from torch_gibq.recipes.metrics import nmse
from torch_gibq.recipes.outputs import RESULTS, prepare_folder, write_json
from torch_gibq.theory.readout import lmmse_readout

from .evaluation import Result, evaluate
from .network import NetworkSettings, make_quantizer

UNQUANTIZED = "unquantized"


class Point(NamedTuple):
    """One model's result. The unquantized reference has no budget."""

    label: str
    budget: float | None
    result: Result
    chosen: str | None = None
    """The quantizer that ``auto`` picked."""

    def row(self) -> dict[str, Any]:
        """The figures that every task reports."""
        names = ("bits", "active_features", "codebook_usage", "nmse")
        row = {"model": self.label, "budget": self.budget, **{name: getattr(self.result, name) for name in names}}
        return row if self.chosen is None else row | {"chosen": self.chosen}


@dataclass(kw_only=True)
class Sweep:
    """The flags that both commands share. Building one checks them, before any data are read."""

    budgets: Sequence[float]
    quantizer: str
    train: bool
    network: NetworkSettings
    trainer: dict[str, Any]
    resume: bool
    seed: int
    out: Path
    plots: Sequence[str] = ("rate.png",)
    """The pictures that the command will draw into ``out``."""

    def __post_init__(self) -> None:
        check_count("seed", self.seed, 0, most=2**32 - 1)
        if not self.budgets:
            raise ValueError("bits needs at least one budget.")
        for bits in self.budgets:
            check_amount("bits", bits)
        self.budgets = sorted(set(self.budgets))
        if self.train:
            if self.quantizer == AUTO and not self.network.validation_share:
                raise ValueError("--quantizer auto picks on held-out data, so validation_share cannot be 0.")
            for bits, name in product(self.budgets, self._trained_quantizers):
                make_quantizer(name, bits, self.network)
            return
        for flag, is_given in {
            "--quantizer vmivq": self.quantizer == "vmivq",
            "--network.*": self.network != NetworkSettings(),
            "--trainer.*": bool(self.trainer),
            "--resume": self.resume,
        }.items():
            if is_given:
                raise ValueError(f"{flag} is for a trained network, not the linear codec. Add --train.")

    @property
    def reports(self) -> bool:
        """Whether this process prints and writes; of a distributed run, only the first does."""
        if not self.train:
            return True
        from .training import is_first_process

        return is_first_process()

    def measure(self, task: RegressionTask) -> list[Point]:
        """A point for each model and budget, and last the unquantized reference."""
        if self.reports:
            prepare_folder(self.out, [RESULTS, *self.plots])
            print(task.description, flush=True)
        return list(self._trained(task) if self.train else self._linear(task))

    def save(self, task: RegressionTask, rows: list[dict[str, Any]]) -> None:
        """Write ``results.json``."""
        settings: dict[str, Any] = {"quantizer": self.quantizer, "train": self.train, "seed": self.seed}
        if self.train:
            settings |= {"network": asdict(self.network), "trainer": self.trainer}
        report = {"data": task.description, "settings": settings, "results": rows}
        write_json(self.out / RESULTS, report)

    def _linear(self, task: RegressionTask) -> Iterator[Point]:
        x = task.train.x
        y = task.train.y
        runs = [(objective, bits) for objective in ("mse", "mi") for bits in self.budgets]
        for objective, bits in tqdm(runs, "Fitting and coding", unit="codec", leave=False):
            torch.manual_seed(self.seed)
            codec = fit_codec(x, y, bits, objective=objective, quantizer=self.quantizer)
            chosen = codec.quantizer.name if self.quantizer == AUTO else None
            yield Point(f"linear {self.quantizer}, {objective}", bits, evaluate(codec, task.test), chosen)

        moments = Moments()
        moments.update(x, y)
        readout = torch.nn.Linear(x.shape[1], y.shape[1], dtype=torch.float64).requires_grad_(False)
        readout.load_state_dict(dict(zip(("weight", "bias"), lmmse_readout(moments), strict=True)))
        prediction = readout(task.test.x.double())
        yield Point(f"linear, {UNQUANTIZED}", None, Result(readout, prediction, nmse(prediction, task.test.y)))

    @property
    def _trained_quantizers(self) -> Sequence[str]:
        return ("vmivq", "trellis") if self.quantizer == AUTO else (self.quantizer,)

    def _trained(self, task: RegressionTask) -> Iterator[Point]:
        from .training import announce, train_and_evaluate  # Lightning takes seconds to import.

        numbers = count(1)
        total = len(self.budgets) * len(self._trained_quantizers) + 1

        def trained(quantizer: str | None, bits: float) -> Result:
            name = f"{quantizer}-{bits:g}" if quantizer else UNQUANTIZED
            announce(f"Training {name} ({next(numbers)} of {total})")
            options: dict[str, Any] = {"trainer": self.trainer, "seed": self.seed, "resume": self.resume}
            folder = self.out / f"{name}-seed{self.seed}"
            return train_and_evaluate(task, quantizer, bits, self.network, folder=folder, **options)

        for bits in self.budgets:
            results = {name: trained(name, bits) for name in self._trained_quantizers}
            best = min(results, key=lambda name: results[name].validation_error or math.inf)
            yield Point(f"network, {self.quantizer}", bits, results[best], best if len(results) > 1 else None)
        yield Point(f"network, {UNQUANTIZED}", None, trained(None, self.budgets[-1]))


def as_budgets(bits: float | list[float] | None, default: Sequence[float]) -> Sequence[float]:
    """The value of ``--bits`` as a sequence."""
    if bits is None:
        return default
    return bits if isinstance(bits, list) else [bits]
