"""The two modules that ``split`` returns."""

import contextlib
import contextvars
import copy
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_gibq.coding.frame import as_packets
from torch_gibq.errors import PacketError
from torch_gibq.surgery.inserting.attachment import InsertedBottleneck
from torch_gibq.surgery.tracing.dataflow import features_of, trace, with_features
from torch_gibq.surgery.tracing.signature import DTYPES, is_within_growth
from torch_gibq.training.batches import as_call
from torch_gibq.training.models import StopForward

from .hollow import ShapesOnly, blank_like, hollow_copy
from .joining import join

# What the receiver's hook does with the features of the pass under way; a context variable, so threads do not mix.
_DELIVER: contextvars.ContextVar[Callable[[Tensor], Tensor]] = contextvars.ContextVar("deliver")


class _Half(nn.Module):
    def __init__(self, model: nn.Module, bottleneck: InsertedBottleneck, kept: set[int], max_growth: float) -> None:
        super().__init__()
        self.model, self._blanks = hollow_copy(model, kept)
        self.bottleneck = copy.deepcopy(bottleneck)
        self.max_growth = max_growth
        self.requires_grad_(False).eval()

    def train(self, mode: bool = True) -> Any:
        """A half is for inference, and stays in eval mode."""
        return super().train(False)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        for module, name in self._blanks:
            vars(module)[name] = blank_like(vars(module)[name], fn)
        return super()._apply(fn, recurse)

    def _checksum_keys(self, count: int) -> list[int]:
        return [self.bottleneck.quantizer.fingerprint()] * count

    def _dtype(self, name: str) -> torch.dtype:
        """Floating-point inputs follow casts of the model."""
        return self.bottleneck.output_dtype if "float" in name else DTYPES[name]


class Sender(_Half):
    """Runs the model up to its bottleneck. Call it as you would the model; it returns one packet per sample."""

    def __init__(self, model: nn.Module, bottleneck: InsertedBottleneck, kept: set[int], max_growth: float) -> None:
        super().__init__(model, bottleneck, kept, max_growth)
        self.model.get_submodule(bottleneck.site.after).register_forward_hook(_stop_at_cut)

    @torch.no_grad()
    def forward(self, *args: Any, **kwargs: Any) -> list[bytes]:
        site = self.bottleneck.site
        if not args or isinstance(args[0], Mapping):
            args, kwargs, _ = as_call({**(args[0] if args else {}), **kwargs})
        named = self._checked(site.signature.named(args, kwargs))
        if not len(next(iter(named.values()))):
            return []
        try:
            site.signature.call(named).run(self.model)
        except StopForward as stop:
            payloads = self.bottleneck.compress([stop.value], self.bottleneck.positions(stop.value, named))
            headers = site.signature.headers(named, len(payloads))
            return site.frame.write(payloads, lambda: self._checksum_keys(len(payloads)), headers)
        raise ValueError(f"Sender: on this input, the model never reached '{site.after}'.")

    def _checked(self, given: dict[str, Any]) -> dict[str, Tensor]:
        """The tensors of a call, if the receiver will be able to repeat it."""
        site = self.bottleneck.site
        signature, named = site.signature, dict[str, Tensor]()
        if isinstance(first := given.get(signature.inputs[0].name), Tensor) and first.dim() == len(
            signature.inputs[0].shape
        ):
            given = {name: value[None] if isinstance(value, Tensor) else value for name, value in given.items()}
        for known in signature.inputs:
            tensor = given.pop(known.name, None)
            if tensor is None and known.name == site.mask and known.sized_like:
                tensor = torch.full_like(named[known.sized_like], site.real_flag, dtype=self._dtype(known.dtype))
            if not isinstance(tensor, Tensor):
                raise ValueError(
                    f"Sender: expected the tensor '{known.name}', as in calibration, but got {tensor!r:.40}."
                )
            shape = list(tensor.shape[1:])
            expected = list(named[known.sized_like].shape[1:]) if known.sized_like else known.shape
            may_differ = signature.can_resize and not known.sized_like and len(shape) == len(expected)
            if shape != expected and not may_differ:
                raise ValueError(
                    f"Sender: expected a batch of {expected} for '{known.name}', not {list(tensor.shape)}."
                )
            if not is_within_growth(shape, known, self.max_growth):
                raise ValueError(
                    f"Sender: '{known.name}' has size {shape}, which is empty or over {self.max_growth} times the "
                    f"calibrated {known.shape}. Raise max_growth in split."
                )
            if known.role == "flags" and not tensor.eq(tensor.bool()).all():
                raise ValueError(f"Sender: the mask '{known.name}' may hold only zeros and ones.")
            named[known.name] = tensor
        for name, value in given.items():
            if not self._ignores(name, value, named) and (
                isinstance(value, Tensor) or value != signature.constants.get(name)
            ):
                raise ValueError(
                    f"Sender: calibration did not pass this '{name}', so the receiver cannot. Leave it out."
                )
        return named

    def _ignores(self, name: str, value: Any, named: dict[str, Tensor]) -> bool:
        """Whether the model never reads this further tensor, as happens to some outputs of a tokenizer."""
        ignored = vars(self).setdefault("_ignored", set())
        if isinstance(value, Tensor) and name not in ignored:
            inputs = {key: tensor[:1] for key, tensor in {**named, name: value}.items()}
            with _handling_the_cut(lambda features: features):
                flow = trace(self.model, inputs, lambda: self.bottleneck.site.signature.call(inputs).run(self.model))
            if len(flow.descendants([flow.inputs[name]])) == 1:
                ignored.add(name)
        return isinstance(value, Tensor) and name in ignored


class Receiver(_Half):
    """Runs the model from its bottleneck on. Call it on a list of packets; it returns the model's output.

    Raises:
        PacketError: If a packet is seen to be damaged or foreign.
    """

    def __init__(
        self, model: nn.Module, bottleneck: InsertedBottleneck, kept: set[int], max_growth: float, skipped: list[str]
    ) -> None:
        super().__init__(model, bottleneck, kept, max_growth)
        for layer in map(self.model.get_submodule, skipped):
            layer.forward = ShapesOnly(layer)  # type: ignore[method-assign]
        self.model.get_submodule(bottleneck.site.after).register_forward_hook(_deliver_at_cut)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        for layer in self.model.modules():
            if isinstance(layer.forward, ShapesOnly):
                layer.forward.results = {}  # They have the old dtype and device.
        return super()._apply(fn, recurse)

    @torch.no_grad()
    def forward(self, packets: Sequence[bytes]) -> Any:
        packets, site = as_packets(packets), self.bottleneck.site
        if not packets:  # The output for one blank sample shows what an empty batch looks like.
            blank = {known.name: torch.ones(known.shape) for known in site.signature.inputs if known.role != "data"}
            return join([self._run([known.shape for known in site.signature.inputs], [blank], [None])], [1], [])
        bodies = site.frame.read(packets, lambda: self._checksum_keys(len(packets)))
        groups = defaultdict(list)
        for index, body in enumerate(bodies):
            try:
                header, payload = site.frame.split(body, lambda rest: site.signature.parse(rest, self.max_growth))
            except PacketError as error:
                raise PacketError(f"Receiver: packet {index} is damaged or foreign: {error}.") from None
            shapes, contents = header or site.signature.usual_header()
            groups[tuple(shapes.values())].append((index, contents, payload))
        outputs = [self._run(shapes, *list(zip(*group, strict=True))[1:]) for shapes, group in groups.items()]
        origins = [row[0] for group in groups.values() for row in group]
        order = sorted(range(len(origins)), key=origins.__getitem__)
        return outputs[0] if len(outputs) == 1 else join(outputs, list(map(len, groups.values())), order)

    def _run(
        self, shapes: Sequence[Sequence[int]], contents: Sequence[dict[str, Tensor]], payloads: Sequence[Any]
    ) -> Any:
        """Call the model with zeros for the inputs that stayed with the sender, and swap in the features."""
        bottleneck, site = self.bottleneck, self.bottleneck.site
        named = {}
        for known, shape in zip(site.signature.inputs, shapes, strict=True):
            kind: dict[str, Any] = {"dtype": self._dtype(known.dtype), "device": bottleneck.header.device}
            if known.role == "data":
                named[known.name] = torch.zeros(len(payloads), *shape, **kind)
            else:
                named[known.name] = torch.stack([content[known.name] for content in contents]).to(**kind)

        def deliver(blank: Tensor) -> Tensor:
            if payloads == [None]:
                return blank
            return bottleneck.decompress(payloads, bottleneck.positions(blank, named))[0].to(blank.dtype)

        token = _DELIVER.set(deliver)
        try:
            return site.signature.call(named).run(self.model)
        except (RuntimeError, ValueError, IndexError, AssertionError) as error:
            is_as_calibrated = all(
                list(shape) == known.shape for known, shape in zip(site.signature.inputs, shapes, strict=True)
            )
            if isinstance(error, PacketError) or (is_as_calibrated and not contents[0]):
                raise
            raise PacketError(
                f"Receiver: the model refuses the header of a packet, with sizes {shapes}: {error}"
            ) from error
        finally:
            _DELIVER.reset(token)


@contextlib.contextmanager
def _handling_the_cut(handle: Callable[[Tensor], Tensor]) -> Iterator[None]:
    token = _DELIVER.set(handle)
    try:
        yield
    finally:
        _DELIVER.reset(token)


def _stop_at_cut(layer: nn.Module, args: Any, output: Any) -> None:
    if _DELIVER.get(None) is None:
        raise StopForward(layer, features_of(output))


def _deliver_at_cut(layer: nn.Module, args: Any, output: Any) -> Any:
    return with_features(output, _DELIVER.get())
