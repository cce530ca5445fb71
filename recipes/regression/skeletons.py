"""Draws decoded poses over the true ones, without a display."""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_gibq._files import write_plot
from torch_gibq.recipes.data.poses.skeleton import BONES

_DPI = 120
_SKELETONS = 6
_VIEWS = (("Camera's view", 0), ("Side view", 2))  # With the coordinate that runs across the page.


def plot_skeletons(path: Path, decoded: Tensor, true: Tensor, title: str) -> None:
    """Draw evenly spaced poses, ``[N, 51]`` in the camera's frame in mm, over their true ones."""
    frames = torch.linspace(0, len(true) - 1, _SKELETONS + 2)[1:-1].long().unique()
    decoded, true = (poses[frames].float().view(len(frames), -1, 3) for poses in (decoded, true))
    figure = Figure(figsize=(1.8 * _SKELETONS, 6), layout="constrained")
    grid = figure.subplots(len(_VIEWS), len(frames), sharex=True, sharey=True, squeeze=False)
    for row, (view, across) in zip(grid, _VIEWS, strict=True):
        row[0].set_ylabel(view)
        for axes, guess, pose in zip(row, decoded, true, strict=True):
            for joints, name, color, width in ((pose, "true", "0.7", 3), (guess, "decoded", "C3", 1.3)):
                ends = joints[torch.tensor(BONES).T].numpy()
                # The camera's y axis points down.
                lines = axes.plot(ends[..., across], -ends[..., 1], color=color, linewidth=width)
                lines[0].set_label(name)
            axes.set(aspect="equal", xticks=[], yticks=[])
    for axes, error in zip(grid[0], (decoded - true).norm(dim=-1).mean(-1).tolist(), strict=True):
        axes.set_title(f"{error:.0f} mm", fontsize="medium")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.suptitle(title)
    write_plot(path, figure, _DPI)
