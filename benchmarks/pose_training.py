"""Trained quantizers on poses: ``python -m benchmarks.pose_training --data PATH``.

Every network has the layers and optimizer of the shipped config ``pose_vmivq``, and the same first weights and batches.
"""

import argparse
import dataclasses
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from lightning.pytorch import Callback
from matplotlib.figure import Figure
from torch import Tensor
from vector_quantize_pytorch import VectorQuantize

from benchmarks.timing import print_table
from torch_gibq import Quantized, fit_codec
from torch_gibq.coding.codes.codebook import Blocks, CodebookCode
from torch_gibq.coding.request import Request
from torch_gibq.layers.codebook import CodebookQuantizer
from torch_gibq.recipes.data import RegressionTask, load_poses
from torch_gibq.recipes.flags import read_config
from torch_gibq.recipes.metrics import pose_errors
from torch_gibq.recipes.regression.evaluation import Result, evaluate
from torch_gibq.recipes.regression.network import NetworkSettings
from torch_gibq.recipes.regression.training import train_and_evaluate

CONFIG = read_config("pose_vmivq", "pose")
BITS = CONFIG["bits"]
SETTINGS = NetworkSettings(**CONFIG["network"])
QUIET = {"enable_progress_bar": False}

PEERS: dict[str, dict[str, Any]] = {
    "peer": {},
    "peer_straight_through": {"rotation_trick": False},
    "peer_low_commitment": {"rotation_trick": False, "commitment_weight": 0.25},
}
"""Options of vector-quantize-pytorch, whose defaults are the rotation trick and a commitment weight of 1."""

SEEDS = (0, 1, 2)
SHORT_RUN_STEPS = 840
SMOOTHING_STEPS = 20


class Peer(CodebookQuantizer):
    """vector-quantize-pytorch's layer on the same tokens as ``VMIVQ``, with its indices packed alike.

    It gets what its README advises for a healthy codebook: k-means on the first batch, moving averages, and
    the replacement of dead codes.
    """

    def __init__(self, **options: Any) -> None:
        features, blocks = SETTINGS.layout(BITS)
        super().__init__(features, blocks, BITS // blocks, False, -1, None, None)
        self._finish_init(fitted=True)
        self.layer = VectorQuantize(
            features // blocks,
            self.num_codes,
            kmeans_init=True,
            dead_code_threshold_ratio=0.1,
            **options,
        )

    @property
    def codebook(self) -> Tensor:
        return self.layer.codebook

    def fit(self, *data: Any, **options: Any) -> "Peer":
        return self  # It fits itself, in its first training step.

    def _prepare(self) -> None:
        """The peer keeps its own state."""

    def _quantize(self, rows: Tensor, request: Request) -> Quantized:
        values, indices, loss = self.layer(self._code.blocks.group(rows)[:, 0])
        return Quantized(values.view_as(rows), indices[:, None], torch.full((len(rows),), 1.0 * BITS), loss.sum())

    @property
    def _code(self) -> CodebookCode:
        return CodebookCode(Blocks(self.num_blocks, self.num_features // self.num_blocks), self.codebook[None])


class Trace(Callback):
    """Keeps the task NMSE of each training batch."""

    def __init__(self) -> None:
        self.nmse: list[float] = []

    def on_train_batch_end(self, trainer: Any, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        self.nmse.append(float(outputs["nmse"]))


def measure(task: RegressionTask, model: str) -> Result:
    if model == "linear_block_vq":
        return evaluate(fit_codec(task.train.x, task.train.y, BITS, quantizer="block_vq"), task.test)
    quantizer = Peer(**PEERS[model]) if model in PEERS else model
    trainer = CONFIG["trainer"] | QUIET
    return train_and_evaluate(task, None if model == "unquantized" else quantizer, BITS, SETTINGS, trainer=trainer)


def compare(task: RegressionTask, models: list[str]) -> None:
    def row(model: str) -> list[str]:
        result = measure(task, model)
        errors = pose_errors(result.prediction, task.test.y)
        bits = "-" if result.bits is None else f"{result.bits:.1f}"
        usage = "-" if result.codebook_usage is None else f"{result.codebook_usage:.1%}"
        return [model, bits, usage, f"{errors.nmse:.4f}", f"{errors.mpjpe:.1f}", f"{errors.p_mpjpe:.1f}"]

    header = ["Model", "Real bits", "Codes used", "NMSE", "MPJPE mm", "P-MPJPE mm"]
    print_table(f"A budget of {BITS} bits", header, map(row, models))


def compare_starts(task: RegressionTask, picture: Path) -> None:
    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes = figure.subplots()
    rows = []
    for label, cca_init, color in (("default start", False, "C0"), ("cca_init", True, "C1")):
        settings = dataclasses.replace(SETTINGS, cca_init=cca_init)
        traces = []
        errors = []
        for seed in SEEDS:
            trace = Trace()
            trainer = QUIET | {"max_steps": SHORT_RUN_STEPS, "callbacks": [trace]}
            result = train_and_evaluate(task, "vmivq", BITS, settings, trainer=trainer, seed=seed)
            errors.append(pose_errors(result.prediction, task.test.y).mpjpe)
            traces.append(torch.tensor(trace.nmse).view(-1, SMOOTHING_STEPS).mean(1).tolist())
        steps = range(SMOOTHING_STEPS, SHORT_RUN_STEPS + 1, SMOOTHING_STEPS)
        axes.plot(steps, list(zip(*traces, strict=True)), color=color, linewidth=1)[0].set_label(label)
        last = fmean(trace[-1] for trace in traces)
        rows.append([label, f"{last:.3f}", ", ".join(f"{error:.1f}" for error in errors)])
    axes.set(xlabel="Step", ylabel="Training NMSE", yscale="log", title=f"VMIVQ at {BITS} bits, three seeds")
    axes.set_yticks([0.05, 0.1, 0.2, 0.5, 1], ["0.05", "0.1", "0.2", "0.5", "1"])
    axes.tick_params(which="minor", labelleft=False)
    axes.grid(alpha=0.3)
    axes.legend()
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=100)
    print_table(f"After {SHORT_RUN_STEPS} steps", ["Start", "Last training NMSE", "Test MPJPE mm, by seed"], rows)


def main() -> None:
    default = ["linear_block_vq", "vmivq", *PEERS]
    others = ["ecdq", "d4", "trellis", "block_vq", "unquantized"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True, help="poses, as for gibq pose")
    parser.add_argument("--only", choices=["models", "cca_init"], help="run one of the two comparisons")
    parser.add_argument("--models", nargs="+", default=default, choices=default + others)
    parser.add_argument("--picture", type=Path, default=Path("runs/cca_init.png"), help="for the loss curves")
    arguments = parser.parse_args()
    task = load_poses(arguments.data)
    print(task.description)
    if arguments.only != "cca_init":
        compare(task, arguments.models)
    if arguments.only != "models":
        compare_starts(task, arguments.picture)


if __name__ == "__main__":
    main()
