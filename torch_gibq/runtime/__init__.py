"""Runs what ``gibq.export`` wrote, with onnxruntime, numpy and numba. It never imports torch."""

from torch_gibq.errors import PacketError

from .halves import Receiver, Sender

__all__ = ["PacketError", "Receiver", "Sender"]
