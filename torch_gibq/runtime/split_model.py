"""The two halves of a split model."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_gibq.coding.call_header import Input
from torch_gibq.coding.call_packets import Group
from torch_gibq.coding.codes.features import decode_arrived
from torch_gibq.coding.frame import as_packets, unpadded_lengths
from torch_gibq.coding.layout import Positions
from torch_gibq.coding.request import Request, check_finite
from torch_gibq.errors import PacketError, naming_errors

from .description import Description
from .folder import RECEIVER_FILE, SENDER_FILE, Folder
from .parts import wanted_slots

SIZES_FILE = "sizes.onnx"
"""If the sizes of maps are free, it gives their sides at the cut for a blank input."""
MATCHING = "gibq_matching_{}"
SLOTS = "gibq_slots"
LENGTHS = "gibq_lengths"


class _Sizes(NamedTuple):
    """What follows from the sizes of the inputs and from their mask."""

    wanted: np.ndarray
    """Which slots are sent."""
    last_positions: Positions
    matchings: dict[str, np.ndarray]
    """The inputs that the graphs need for maps of free sizes."""


class _Half:
    graph_file: str

    def __init__(self, folder: Folder) -> None:
        self._description = Description.read(folder)
        self._graph = folder.graph(self.graph_file)
        self._sizes_graph = folder.graph(SIZES_FILE) if folder.has_graph(SIZES_FILE) else None
        self._inputs = [
            known for known in self._description.packets.header.inputs if known.name in self._description.shapes
        ]

    def _keys(self, count: int) -> list[int]:
        return [self._description.key] * count

    def _sizes(self, samples: int, shapes: Mapping[str, Sequence[int]], named: Mapping[str, np.ndarray]) -> _Sizes:
        """Raise ``ValueError`` if the graphs do not take inputs of those shapes."""
        description = self._description
        lengths = set()
        for name, shape in shapes.items():
            expected = description.shapes[name]
            if expected == [None] and len(shape) == 1:
                lengths.add(shape[0])
            elif len(shape) != len(expected) or list(shape) != list(self._shape_in_graph(name, shape)):
                raise ValueError(f"the graph takes '{name}' of the size {expected} alone, not {list(shape)}.")
        if len(lengths) > 1:
            raise ValueError(f"the inputs have different numbers of tokens, {sorted(lengths)}.")
        for unit, ranges in description.served.items():
            count = samples if unit == "samples" else max(lengths, default=0)
            if not any(first <= count <= last for first, last in ranges):
                raise ValueError(f"the graph repeats the model only for {unit} in {ranges!s:.80}, not for {count}.")
        mask = named.get(description.packets.mask or "")
        real = None if mask is None else mask.astype(bool) == description.packets.real_flag
        length = max(lengths, default=0)
        parts = list(description.parts)
        matchings = {}
        if self._sizes_graph is not None:
            for index, sides in enumerate(self._sizes_graph.run(self._blanks(1, shapes))):
                if sides.min() < 1:
                    raise ValueError(f"inputs of {list(shapes.values())} are too small for the model.")
                parts[index], matchings[MATCHING.format(index)] = parts[index].resized(sides.tolist())
        return _Sizes(wanted_slots(parts, samples, length, real), parts[-1].positions(length, real), matchings)

    def _shape_in_graph(self, name: str, usual: Sequence[int]) -> tuple[int, ...]:
        return tuple(own or size for own, size in zip(self._description.shapes[name], usual, strict=True))

    def _blanks(self, samples: int, shapes: Mapping[str, Sequence[int]]) -> dict[str, np.ndarray]:
        return {
            known.name: np.zeros((samples, *shapes[known.name]), _dtype_in_graph(known))
            for known in self._inputs
            if takes_length(known, self._description.shapes)
        }

    def _filled(self, named: dict[str, np.ndarray], samples: int, shapes: Mapping[str, Sequence[int]]) -> None:
        """Add the mask of inputs without padding, if it was left out."""
        packets = self._description.packets
        for known in self._inputs:
            if known.name == packets.mask and known.name not in named and known.sized_like in shapes:
                named[known.name] = np.full((samples, *shapes[known.sized_like or ""]), packets.real_flag, known.dtype)


class SplitSender(_Half):
    graph_file = SENDER_FILE

    def __call__(self, *args: Any, max_bytes: Any = None, **kwargs: Any) -> list[bytes]:
        with naming_errors("Sender"):
            named = self._named(args, kwargs)
            samples = len(named[self._inputs[0].name])
            if not samples:
                return []
            packets = self._description.packets
            shapes = {name: batch.shape[1:] for name, batch in named.items()}
            wanted, positions, matchings = self._sizes(samples, shapes, named)
            assumed = [known.name for known in self._inputs if known.is_optional and named[known.name].all()]
            headers = packets.header.write({name: named[name] for name in named if name not in assumed}, samples)
            room = packets.frame.room(max_bytes, samples, headers, positions=positions)
            request = Request(samples, wanted.shape[1], wanted, room=room)
            slots = np.where(wanted, self._graph.run(named | matchings)[0], 0)
            check_finite(slots, can_mask=True)
            payloads = self._description.code.encode(slots, request)
            return packets.frame.write(payloads, lambda: self._keys(samples), headers)

    def _named(self, args: Sequence[Any], kwargs: dict[str, Any]) -> dict[str, np.ndarray]:
        names = [known.name for known in self._inputs]
        given = {
            **(args[0] if args and isinstance(args[0], Mapping) else dict(zip(names, args, strict=False))),
            **kwargs,
        }
        if len(args) > len(names) or not given.keys() <= set(names):
            raise ValueError(
                f"the graph takes {names}, but got {len(args)} inputs by position and {list(kwargs or given)}."
            )
        named = {known.name: self._checked(given[known.name], known) for known in self._inputs if known.name in given}
        samples = {len(batch) for batch in named.values()}
        if len(samples) > 1:
            raise ValueError(f"the inputs have different numbers of samples, {sorted(samples)}.")
        self._filled(named, max(samples, default=0), {name: batch.shape[1:] for name, batch in named.items()})
        missing = [name for name in names if name not in named]
        if missing:
            raise ValueError(f"the input '{missing[0]}' is missing.")
        return named

    def _checked(self, value: Any, known: Input) -> np.ndarray:
        batch = np.asarray(value)
        is_float = "float" in known.dtype
        if known.role == "flags" and not np.isin(batch, (0, 1)).all():
            raise ValueError(f"the mask '{known.name}' may hold only zeros and ones.")
        if known.role != "flags" and batch.dtype.kind not in ("f" if is_float else "iub"):
            raise ValueError(f"'{known.name}' must hold {known.dtype}, as in calibration, but holds {batch.dtype}.")
        batch = batch[None] if batch.ndim == len(known.shape) else batch
        if batch.ndim != len(known.shape) + 1 or not known.allows(batch.shape[1:], self._description.max_growth):
            raise ValueError(f"expected a batch like {known.shape} for '{known.name}', not {list(batch.shape)}.")
        return np.ascontiguousarray(batch, _dtype_in_graph(known))


class SplitReceiver(_Half):
    graph_file = RECEIVER_FILE

    def __call__(self, packets: Sequence[bytes | None]) -> Any:
        description = self._description
        given = as_packets(packets)
        if not given:  # The output for one blank sample shows what an empty batch looks like.
            header = description.packets.header.usual(description.packets.mask, description.packets.real_flag)
            return _arranged(description.output, [each[:0] for each in self._outputs(Group([0], [header], [None]))])
        groups = description.packets.read(given, lambda: self._keys(len(given)), description.max_growth)
        order = np.argsort([place for group in groups for place in group.places])
        joined = [_joined(parts, order) for parts in zip(*map(self._outputs, groups), strict=True)]
        return _arranged(description.output, joined)

    def _outputs(self, group: Group) -> list[np.ndarray]:
        description = self._description
        samples = len(group.places)
        shapes = group.headers[0].shapes
        if all(payload is None for payload in group.payloads):  # Nothing tells their size, so it is the example's.
            shapes = {
                name: self._shape_in_graph(name, shape) for name, shape in {**shapes, **description.example}.items()
            }
            usual = description.packets.header.usual(description.packets.mask, description.packets.real_flag, shapes)
            group = group._replace(headers=[usual] * samples)
        named = {
            known.name: np.stack([header.contents[known.name] for header in group.headers]).astype(
                _dtype_in_graph(known)
            )
            for known in self._inputs
            if known.name in group.headers[0].contents
        }
        try:
            unknown = shapes.keys() - description.shapes.keys()
            if unknown:
                raise ValueError(f"the graph does not take '{min(unknown)}'.")
            self._filled(named, samples, shapes)
            wanted, _, matchings = self._sizes(samples, shapes, named)
        except ValueError as error:
            raise PacketError(f"Receiver: packet {group.places[0]} is damaged or foreign: {error}") from None
        slots = decode_arrived(description.code, group.payloads, Request(samples, wanted.shape[1], wanted))
        received = {SLOTS: np.where(wanted, slots, 0), LENGTHS: unpadded_lengths(group.payloads)}
        return self._graph.run(self._blanks(samples, shapes) | named | matchings | received)


def takes_length(known: Input, shapes: Mapping[str, Sequence[int | None]]) -> bool:
    """Whether the receiver's graph is given zeros for this input, which tell it its size."""
    return known.role == "data" and None in shapes[known.name]


def _dtype_in_graph(known: Input) -> str:
    return "float32" if "float" in known.dtype else known.dtype


def _joined(parts: Sequence[np.ndarray], order: np.ndarray) -> Any:
    if len({part.shape[1:] for part in parts}) == 1:
        return np.concatenate(parts)[order]
    samples = [sample for part in parts for sample in part]
    return [samples[index] for index in order]


def _arranged(outline: Any, arrays: Sequence[Any]) -> Any:
    if isinstance(outline, dict):
        return {name: _arranged(part, arrays) for name, part in outline.items()}
    if isinstance(outline, list):
        return tuple(_arranged(part, arrays) for part in outline)
    return None if outline is None else arrays[outline]
