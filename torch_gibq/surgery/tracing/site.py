"""The place of a bottleneck in a model."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_gibq._plain_checks import check_amount
from torch_gibq.coding.call_header import Header, Input
from torch_gibq.coding.call_packets import CallPackets
from torch_gibq.coding.frame import Frame
from torch_gibq.coding.layout import Positions, first_real
from torch_gibq.coding.request import positions_of
from torch_gibq.running.batches import Batches, calls
from torch_gibq.running.call import Call

from .language import POSITIONS, counts_up, past_length
from .signature import Signature
from .taps import Cut, Found, Tap


@dataclass(frozen=True)
class Site:
    """What ``split`` and ``load`` must know about an insertion. It is plain JSON."""

    taps: list[Tap]
    signature: Signature
    mask: str | None = None
    """The input that says which positions are real."""
    real_flag: bool = True
    """Its value at those positions."""
    task: str | None = None
    """It is ``None`` for a callable, which cannot be saved."""
    checksum: bool = False
    cap: int | None = None
    """The most bytes of a packet."""
    is_causal: bool = False
    """Whether the tokens of a call may continue those in a cache."""
    counts_from_zero: bool = True
    """Whether the model, given no positions, takes 0, 1, 2 and so on. OPT and RoBERTa skip the padding instead."""
    bits_per_position: float | None = None
    """If the cap follows the positions of the last tensor, the bits for each."""

    @property
    def cut(self) -> Cut:
        return Cut(tuple(self.taps))

    @property
    def after(self) -> str:
        """The last layer before the cut."""
        return self.taps[-1].layer

    @property
    def packets(self) -> CallPackets:
        header = self.signature.header
        return CallPackets(header, self.checksum, self.cap, self.mask, self.real_flag, self.bits_per_position)

    @property
    def frame(self) -> Frame:
        return self.packets.frame

    def to_json(self) -> dict[str, Any]:
        fields = dataclasses.asdict(self)
        if self.counts_from_zero:
            del fields["counts_from_zero"]
        if self.bits_per_position is None:
            del fields["bits_per_position"]
        return fields

    @classmethod
    def from_json(cls, fields: Any) -> "Site":
        try:
            inputs = [Input(**known) for known in fields["signature"]["inputs"]]
            taps = [Tap(**t) for t in fields["taps"]]
            site = cls(**{**fields, "taps": taps, "signature": Signature(**{**fields["signature"], "inputs": inputs})})
            names = [known.name for known in inputs]
            texts = [*(tap.layer for tap in taps), *names, *site.signature.positional, *site.signature.constants.keys()]
            references = [site.mask, *(each.sized_like for each in inputs), *(t.layer for t in taps if t.is_input)]
            counts = [site.cap or 0, *(count for tap in taps for count in (tap.leaf, tap.batch_dim))]
            if not (inputs and all(isinstance(text, str) for text in texts) and {None, *names}.issuperset(references)):
                raise TypeError("its names do not match")
            if taps[-1].is_input or not all(type(count) is int and count >= 0 for count in counts):
                raise TypeError("its numbers are out of range")
            check_amount("bits_per_position", site.bits_per_position or 0)
        except (LookupError, TypeError, AttributeError) as error:
            raise ValueError(f"the description of the insertion is damaged: {error}.") from error
        return site

    def calls(self, model: nn.Module, batches: Batches, description: str | None = None) -> Iterator[Call]:
        """Yield the calls for some data."""
        for call in calls(batches, description, model, self.signature.batch_dim):
            yield from self.parts(call)

    def parts(self, call: Call) -> Iterator[Call]:
        """Yield a call for each size in a batch. None builds a cache."""
        if self.signature.constants.get("use_cache") is False:
            call = call._replace(kwargs={**call.kwargs, "use_cache": False})
        yield from (part for _, part in self.signature.of_one_size(call))

    def completed(self, named: Mapping[str, Any]) -> dict[str, Any]:
        """Fill in a mask that was left out, and leave out the optional inputs that hold just what the model assumes."""
        named = {name: value for name, value in named.items() if value is not None}
        for known in self.signature.inputs:
            tensor = named.get(known.name)
            like = named.get(known.sized_like or "")
            if tensor is None and known.name == self.mask and like is not None and not known.is_optional:
                named[known.name] = torch.full_like(like, self.real_flag, dtype=getattr(torch, known.dtype))
            elif isinstance(tensor, Tensor) and known.is_optional and known.role in ("flags", "positions"):
                if self._is_assumed(known, tensor):
                    del named[known.name]
                elif like is not None and tensor.shape[:-1] == (1,):
                    named[known.name] = tensor.expand(len(like), -1)
        return named

    def _is_assumed(self, known: Input, tensor: Tensor) -> bool:
        if known.role == "flags":
            return bool((tensor == 1).all())
        return self.counts_from_zero and counts_up(tensor)

    def headers_of(self, named: Mapping[str, Any]) -> list[bytes]:
        """Return the headers that a sender would write for a call of the whole model, as far as it could."""
        named = self.completed(named)
        usable = {
            known.name: named[known.name]
            for known in self.signature.inputs
            if known.role != "receiver" and getattr(named.get(known.name), "ndim", 0) == len(known.shape) + 1
        }
        return self.signature.headers(usable, min(map(len, usable.values()), default=1))

    def usual_header(self, shapes: Mapping[str, tuple[int, ...]] | None = None) -> Header:
        return self.signature.header.usual(self.mask, self.real_flag, shapes)

    def real_positions(self, named: Mapping[str, Any]) -> Tensor | None:
        """With a static cache, a model is given a mask for each pair of positions. All then count as real."""
        mask = None if self.mask is None else named.get(self.mask)
        rank = next((len(known.shape) + 1 for known in self.signature.inputs if known.name == self.mask), 0)
        return mask.bool() == self.real_flag if isinstance(mask, Tensor) and mask.dim() <= rank else None

    def mask_of(self, call: Call) -> Tensor | None:
        return self.real_positions(self.signature.named(call.args, call.kwargs))

    def context(self, named: Mapping[str, Any]) -> dict[str, Any]:
        """Return what :meth:`positions` must know of a call. Take it before the call, which lengthens a cache."""
        return {
            "real": self.real_positions(named),
            "order": named.get(POSITIONS) if self.is_causal else None,
            "past": past_length(named) if self.is_causal else 0,
        }

    def positions(self, context: Mapping[str, Any], found: Sequence[Found], dims: Sequence[int]) -> list[Positions]:
        """Describe the positions of each tensor, whose channels lie on its entry of ``dims``."""
        positions = [_positions(context, *parts) for parts in zip(self.taps, found, dims, strict=True)]
        return positions if self.is_causal else [each.closed() for each in positions]


def _positions(context: Mapping[str, Any], tap: Tap, found: Found, dim: int) -> Positions:
    size = positions_of(found.features, dim)
    like = found.features
    real = found.real
    if real is None and tap.is_masked:
        real = context.get("real")
    if len(size) != 1:
        return Positions(size, real)
    if real is not None:  # A model with a cache computes only the last positions of its mask.
        return Positions(size, real[:, -size[0] :], first_real(real)[:, -size[0] :])
    order = context.get("order")
    if order is None or order.dim() != 2 or order.shape[1] != size[0]:
        order = torch.arange(size[0], device=like.device) + context.get("past", 0)
    return Positions(size, None, (order == 0).expand(like.shape[0], -1))
