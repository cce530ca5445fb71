"""The learning rate schedule of all training in the library and its recipes."""

import math

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

_WARM_UP_SHARE = 0.05


def warm_cosine(optimizer: Optimizer, steps: float) -> LambdaLR:
    """Return a schedule that warms up briefly, and then decays to zero along a cosine."""

    def factor(step: int) -> float:
        return min(1.0, (step + 1) / (_WARM_UP_SHARE * steps)) * (1 + math.cos(math.pi * step / steps)) / 2

    return LambdaLR(optimizer, factor)
