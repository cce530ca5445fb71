"""What every data source gives: a regression task, or a ``DataError``."""

from dataclasses import dataclass

from torch import Tensor


class DataError(ValueError):
    """The data cannot be used. The message says what was found and what is needed."""


@dataclass(frozen=True, eq=False)
class Covariances:
    """Float64 covariances of a zero-mean pair: ``[dx, dx]``, ``[dy, dy]`` and ``E[x y']``, ``[dx, dy]``."""

    cov_x: Tensor
    cov_y: Tensor
    cov_xy: Tensor


@dataclass(frozen=True, eq=False)
class Split:
    """Float32 inputs ``x``, ``[N, dx]``, and targets ``y``, ``[N, dy]``.

    Where actions are known, ``actions`` holds one int64 index per sample into the task's ``action_names``. Where the
    samples are frames in time, ``starts`` says which of them open a clip.
    """

    x: Tensor
    y: Tensor
    actions: Tensor | None = None
    starts: Tensor | None = None

    def __len__(self) -> int:
        return len(self.x)


@dataclass(frozen=True, eq=False)
class RegressionTask:
    """Training and test samples, with one printable line that says where they came from.

    ``covariances`` are those of the distribution itself, where it is known. With ``class_names``, the targets are
    one-hot rows.
    """

    train: Split
    test: Split
    description: str
    action_names: tuple[str, ...] = ()
    covariances: Covariances | None = None
    class_names: tuple[str, ...] = ()
