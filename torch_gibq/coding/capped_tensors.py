"""Lets tensors of any device, and graphs of ``torch.compile``, use the search under a cap."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_gibq._arrays import as_numpy, from_numpy
from torch_gibq._tensors import holds_values, is_exporting

from .capped_search import SEARCHES, CappedSearch
from .levels import Opening


def choose(
    search: CappedSearch, steps: Tensor, used: Tensor | None, room: Sequence[int] | np.ndarray
) -> tuple[Tensor, Tensor, Tensor]:
    """Run :meth:`CappedSearch.choose` on tensors."""
    if is_exporting():
        raise ValueError("a capped quantizer searches in a compiled loop, which no graph holds. Use gibq.export.")
    run = _choose if holds_values(steps) else _choose_as_one_operation
    return run(steps, used, torch.tensor(room, device="cpu"), search.key)


def _choose(steps: Tensor, used: Tensor | None, room: Tensor, key: int) -> tuple[Tensor, Tensor, Tensor]:
    used_array = None if used is None else as_numpy(used)
    symbols, states, openings = SEARCHES[key].choose(as_numpy(steps), used_array, as_numpy(room))
    return from_numpy(symbols, steps), from_numpy(states, steps), from_numpy(openings, steps)


def _blank_choice(steps: Tensor, *_: object) -> tuple[Tensor, Tensor, Tensor]:
    openings = steps.new_empty(len(Opening._fields), steps.shape[0], 1, 1, dtype=torch.long)
    return steps.new_empty(steps.shape), steps.new_empty(steps.shape, dtype=torch.int8), openings


_choose_as_one_operation = torch.library.custom_op("torch_gibq::choose_capped", _choose, mutates_args=())
_choose_as_one_operation.register_fake(_blank_choice)
