"""The two halves of a model as modules from tensors to tensors, which an exporter can follow."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_gibq.coding.layout import Positions
from torch_gibq.running.models import StopForward
from torch_gibq.running.outputs import attributes_of
from torch_gibq.runtime.split_model import MATCHING
from torch_gibq.surgery.inserting.attachment import InsertedBottleneck
from torch_gibq.surgery.tracing.taps import Found, Handler, feature_leaves, handling, with_leaves


class _Graph(nn.Module):
    """``model`` has all its weights and the hooks of the cut. The exporter drops what a half does not read."""

    def __init__(self, model: nn.Module, bottleneck: InsertedBottleneck, names: Sequence[str]) -> None:
        super().__init__()
        self.model = model
        self.bottleneck = bottleneck
        self.names = list(names)
        self.site = bottleneck.site
        self.eval()

    def run(self, named: Mapping[str, Any], handler: Handler) -> Any:
        def without_stopping(place: int, output: Any) -> Any:
            try:
                return handler(place, output)
            except StopForward:  # An exporter cannot leave a module halfway. The next layer may work in place.
                return with_leaves(output, [leaf.clone() for leaf in feature_leaves(output)])  # type: ignore[union-attr]

        with handling(without_stopping):
            own = {name: value for name, value in named.items() if not name.startswith(MATCHING.format(""))}
            return self.site.signature.call(own).run(self.model)

    def positions(self, named: Mapping[str, Tensor], found: Sequence[Found]) -> list[Positions]:
        positions = self.bottleneck.positions(self.site.context(named), found)
        return [each._replace(matching=named.get(MATCHING.format(index))) for index, each in enumerate(positions)]


class SenderGraph(_Graph):
    """Gives the quantizer's input for the model's inputs."""

    def forward(self, *inputs: Tensor) -> Tensor:
        named = dict(zip(self.names, inputs, strict=True))
        found = self.site.cut.collect(named, self.run)
        return self.bottleneck.analyze([each.features for each in found], self.positions(named, found))[0]


class SizesGraph(_Graph):
    """Gives the sides of each map at the cut. Only arithmetic on the inputs' sizes is left of it."""

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        named = dict(zip(self.names, inputs, strict=True))
        positions = self.positions(named, self.site.cut.collect(named, self.run))
        return tuple(torch.cat([torch.full((1,), side) for side in each.size]) for each in positions)


class ReceiverGraph(_Graph):
    """Gives the model's output tensors for the quantizer's output, the payloads' lengths and the inputs that travel."""

    def __init__(
        self, model: nn.Module, bottleneck: InsertedBottleneck, names: Sequence[str], absent: Mapping[str, Tensor]
    ) -> None:
        super().__init__(model, bottleneck, names)
        self.absent = {name: (tuple(batch.shape[1:]), batch.dtype) for name, batch in absent.items()}

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        tensors: list[Tensor] = []
        outline(self.output(*inputs), tensors)
        return tuple(tensors)

    def output(self, slots: Tensor, lengths: Tensor, *inputs: Tensor) -> Any:
        named = {
            name: slots.new_zeros(slots.shape[0], *shape, dtype=dtype) for name, (shape, dtype) in self.absent.items()
        }
        named.update(zip(self.names, inputs, strict=True))

        def decode(blanks: list[Found]) -> list[Tensor]:
            return self.bottleneck.synthesize(slots, self.positions(named, blanks), lengths)

        return self.site.cut.exchange(named, self.run, decode)


def outline(output: Any, tensors: list[Tensor]) -> Any:
    """Add an output's tensors to a list, and return it as JSON with their places in that list."""
    if isinstance(output, Tensor):
        tensors.append(output)
        return len(tensors) - 1
    if isinstance(output, tuple | list):
        return [outline(part, tensors) for part in output]
    parts = output if isinstance(output, Mapping) else attributes_of(output)
    return {str(name): outline(part, tensors) for name, part in parts.items()} or None
