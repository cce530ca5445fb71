"""What counts in a model's output, with one kind of task to a file."""

import inspect
from collections.abc import Callable

import torch
from torch import Tensor

from .base import Task
from .classification import Classification
from .custom_loss import CustomLoss
from .detection import Detection
from .inference import UNDECIDED
from .undecided import Undecided

TaskSpec = str | Callable[..., Tensor]


def resolve_task(task: TaskSpec) -> Task:
    """Read the ``task`` argument of ``insert``."""
    named = {"classification": Classification, "mse": Task, "detection": Detection, UNDECIDED: Undecided}
    if isinstance(task, str) and task in named:
        return named[task]()
    if not callable(task):
        raise ValueError(f"task must be 'auto', 'classification', 'mse', 'detection' or a callable, but is {task!r}.")
    try:
        inspect.signature(task.forward if isinstance(task, torch.nn.Module) else task).bind(None)
    except TypeError:
        return CustomLoss(task)
    except ValueError:  # Built-in functions, such as torch.sigmoid, have no signature.
        pass
    return Task(task)
