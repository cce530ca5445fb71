"""Collects the bits and losses of the quantizers in a model whose ``forward`` cannot be changed."""

import contextlib
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from torch_gibq.layers.quantizer import Quantized, Quantizer
from torch_gibq.running.models import unwrap


class Record:
    """What the quantizers did inside a :func:`record` block.

    Attributes:
        calls: The name of the quantizer and its ``Quantized`` result, for each call in order.
    """

    def __init__(self) -> None:
        self.calls: list[tuple[str, Quantized]] = []

    @property
    def loss(self) -> Tensor:
        """The sum of the layers' own loss terms."""
        return torch.stack([result.loss for result in self._results()]).sum()

    @property
    def bits(self) -> Tensor:
        """The ideal code length of each sample, summed over the calls."""
        bits = [result.bits for result in self._results()]
        if any(other.shape != bits[0].shape for other in bits):
            sizes = [(name, len(result.bits)) for name, result in self.calls]
            raise ValueError(f"the quantizers saw batches of different sizes, {sizes}. Read .calls instead.")
        return torch.stack(bits).sum(0)

    def _results(self) -> list[Quantized]:
        if not self.calls:
            raise ValueError("no quantizer has run yet. Call the model inside the `with gibq.record(model)` block.")
        return [result for _, result in self.calls]


@contextlib.contextmanager
def record(model: nn.Module) -> Iterator[Record]:
    """Record the quantizers of ``model``. The record outlives the block; the model keeps nothing of it.

    It sees calls of ``forward`` and ``quantize``, also under DDP and ``torch.compile``. Checkpoint activations
    with ``use_reentrant=False``: the other mode runs without gradients, so the recorded terms cannot train.

    Example:
        >>> from torch_gibq import VMIVQ
        >>> model = nn.Sequential(nn.Linear(8, 4), VMIVQ(4, 2, 3))
        >>> with record(model) as rec:
        ...     output = model(torch.randn(5, 8))
        >>> rec.bits.shape
        torch.Size([5])
    """
    if isinstance(model, nn.DataParallel) and len(model.device_ids) > 1:
        raise ValueError("DataParallel runs copies of the layers, which cannot be recorded. Use DDP instead.")
    root = unwrap(model)
    names = {module: name for name, module in root.named_modules() if isinstance(module, Quantizer)}
    if not names:
        raise ValueError(f"{type(root).__name__} has no torch_gibq quantizer to record.")
    rec = Record()
    wants_gradients = torch.is_grad_enabled()

    def listen(quantizer: Quantizer, result: Quantized) -> None:
        if not torch.compiler.is_compiling():
            if quantizer not in names:  # A deep copy took the listener along.
                return
            if torch._C._current_graph_task_id() != -1:  # Activation checkpointing is replaying the call.
                return
            if wants_gradients and quantizer.training and not torch.is_grad_enabled():
                warnings.warn(
                    f"'{names[quantizer]}' ran without gradients, so its recorded loss and bits cannot train. "
                    "If it is checkpointed, pass use_reentrant=False.",
                    stacklevel=2,
                )
        rec.calls.append((names[quantizer], result))

    with contextlib.ExitStack() as listeners:
        for quantizer in names:
            listeners.enter_context(quantizer.listening(listen))
        yield rec
