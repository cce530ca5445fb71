"""Completes a task loss with what the quantizers of a model need."""

from torch import Tensor, nn

from torch_gibq.layers.quantizer import Quantizer
from torch_gibq.losses import BitBudget

from .budgets import has_mean_budget
from .recording import Record


class Prices(nn.Module):
    """Adds a price on bits and the layers' own terms to a loss, except those that it has already.

    Args:
        shared: Put one price on the bits of all variable-rate quantizers, instead of one on each.
    """

    def __init__(self, model: nn.Module, shared: bool) -> None:
        super().__init__()
        modules = model.named_modules()
        bits = {name: each.bits for name, each in modules if isinstance(each, Quantizer) and has_mean_budget(each)}
        self._groups = [list(bits)] if shared and bits else [[name] for name in bits]
        self.budgets = nn.ModuleList(BitBudget(sum(bits[name] for name in group)) for group in self._groups)
        self._included: dict[str, tuple[bool, bool]] = {}

    def forward(self, loss: Tensor, rec: Record) -> Tensor:
        for name, result in rec.calls:
            if name not in self._included:
                self._included[name] = (_depends_on(loss, result.bits), _depends_on(loss, result.loss))
        total = loss
        for group, budget in zip(self._groups, self.budgets, strict=True):
            bits = [result.bits for name, result in rec.calls if name in group and not self._included[name][0]]
            if bits:
                total = total + budget(loss, sum(each.mean(0, keepdim=True) for each in bits)) - loss
        return total + sum(result.loss for name, result in rec.calls if not self._included[name][1])


def _depends_on(loss: Tensor, term: Tensor) -> bool:
    """An edge of the graph is a node and one of its outputs. A compiled model is one node with many."""
    waiting = [(loss.grad_fn, loss.output_nr)]
    seen = set()
    while waiting:
        edge = waiting.pop()
        if edge[0] is not None and edge not in seen:
            seen.add(edge)
            waiting += edge[0].next_functions
    return (term.grad_fn, term.output_nr) in seen
