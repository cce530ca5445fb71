"""Steers the errors of quantization away from the few directions to which a network reacts."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from .downstream import Verdict

_GAIN = 8.0
"""Most elements rest in the dead zone and ignore a nudge, so it aims to undo the harm several times over."""
_LARGEST_NUDGE = 0.5
_HARM_PER_BYTE = 3
"""A finer step would turn one percent more bytes into at most about so many percent less harm."""


class Attempt(NamedTuple):
    """A latent, its packet, and what the task makes of that."""

    y: Tensor
    packet: bytes
    verdict: Verdict

    @property
    def cost(self) -> float:
        return self.verdict.harm * len(self.packet) ** _HARM_PER_BYTE


def steer(first: Attempt, attempt: Callable[[Tensor], Attempt | None], step: Tensor | float, rounds: int) -> bytes:
    """Return the best packet among those of nudged latents. ``attempt`` gives ``None`` for one that does not fit.

    A nudge is far smaller than a step. It only tips the choices that were close, so it costs almost no bytes.
    """
    best = first
    gain = _GAIN
    for _ in range(rounds):
        direction = step * best.verdict.slope  # In steps, since a coarser region can move further for the same cost.
        nudge = (gain * best.verdict.harm * direction / direction.square().sum()).nan_to_num(0, 0, 0)
        if not nudge.any():
            break
        new = attempt(best.y - step * nudge.clamp(-_LARGEST_NUDGE, _LARGEST_NUDGE))
        if new is not None and new.cost < best.cost:
            best = new
        else:
            gain /= 2
        del new  # A rejected attempt still holds the decoder's graph.
    return best.packet
