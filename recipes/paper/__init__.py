"""``gibq paper``: the experiments of Binucci and Banelli's paper, measured in real packets."""

from .command import run

__all__ = ["run"]
