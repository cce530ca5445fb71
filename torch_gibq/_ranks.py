"""The collectives that keep a layer the same on every rank. Each is a plain call when there is one process."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch.distributed as dist

T = TypeVar("T")
_THIS_THREAD = threading.local()


def has_peers() -> bool:
    """Whether a process group of several ranks is running, and this rank works with it."""
    is_running = dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1
    return is_running and not getattr(_THIS_THREAD, "is_alone", False)


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Work as if there were no other ranks."""
    was_alone = getattr(_THIS_THREAD, "is_alone", False)
    _THIS_THREAD.is_alone = True
    try:
        yield
    finally:
        _THIS_THREAD.is_alone = was_alone


def from_all_ranks(compute: Callable[[], T], distributed: bool = True) -> list[T]:
    """Return every rank's result. If one rank raises, all do, so that none is left waiting."""
    if not (distributed and has_peers()):
        return [compute()]
    failure = None
    try:
        own = (compute(), None)
    except Exception as error:
        failure = error
        own = (None, f"{error} (on rank {dist.get_rank()})")  # type: ignore[assignment]
    outcomes: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(outcomes, own)
    if failure is not None:
        raise failure
    for _, message in outcomes:
        if message is not None:
            raise ValueError(message)
    return [result for result, _ in outcomes]


def from_first_rank(compute: Callable[[], T], distributed: bool = True) -> T:
    """Compute on rank 0 alone, since other machines may round differently, and give all ranks the result."""
    is_first = not (distributed and has_peers()) or dist.get_rank() == 0
    results: list[Any] = from_all_ranks(compute if is_first else lambda: None, distributed)
    return results[0]
