"""What a sender and a receiver share: some of a model's weights, its bottleneck, and the steps between them."""

import copy
import functools
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from torch_gibq._plain_checks import check_amount
from torch_gibq.coding.call_header import Header, Input
from torch_gibq.errors import PacketError
from torch_gibq.layers.stored import entries_under
from torch_gibq.running.batches import as_call
from torch_gibq.running.models import device_of, dtype_of, find_module, named_weights, unwrap
from torch_gibq.surgery.inserting.attachment import InsertedBottleneck, bare_copy, without_nested_tensors
from torch_gibq.surgery.tracing.dataflow import trace
from torch_gibq.surgery.tracing.site import Site
from torch_gibq.surgery.tracing.taps import Found, Handler, handling, hook_cut, layers_passed

from .hollow import DenseBlanks, converted, hollow_copy


class Half(nn.Module):
    """Runs a model's own ``forward`` with zeros for the weights and inputs of the other side."""

    unused_tensors: ClassVar[dict[str, str]]
    """The tensors of a transform that only the other half reads, each with its counterpart."""
    is_past_cut: ClassVar[bool]
    absent: Sequence[str] = ()
    """The layers that never ran in the trace, and whose weights the other half holds."""
    mismatches: Mapping[str, str] = {}
    """The kinds of call on which ``split`` saw the halves differ from the model, and how."""

    def __init__(
        self,
        model: nn.Module,
        bottleneck: InsertedBottleneck,
        kept: set[int],
        max_growth: float,
        absent: Sequence[str] = (),
    ) -> None:
        super().__init__()
        self.model, self._blanks = hollow_copy(model, kept)
        self.bottleneck = copy.deepcopy(bottleneck)
        self.max_growth = max_growth
        self.absent = list(absent)
        hook_cut(self.model, self.site.cut)
        for name in absent:
            guard = functools.partial(_refuse_absent_layer, name, len(self.site.cut.layers), self.is_past_cut)
            self.model.get_submodule(name).register_forward_pre_hook(guard)
        self.requires_grad_(False).eval()

    @classmethod
    def build(cls, model: Any, blueprint: Mapping[str, Any], state: Mapping[str, Tensor]) -> "Half":
        """Build the half of ``model`` into which :func:`load` can read a saved one."""
        if not isinstance(model, nn.Module) or isinstance(model, Half):
            raise ValueError(f"the file holds a {cls.__name__.lower()}. Pass the model that was split, untrained.")
        bare = bare_copy(unwrap(model))
        bottleneck = InsertedBottleneck()
        bottleneck.load_state_dict(entries_under(cls._completed(state, ""), "bottleneck."))
        for layer in bottleneck.site.cut.layers:
            find_module(bare, layer)
        options = dict(blueprint)
        check_amount("max_growth", options["max_growth"])
        mismatches = dict(options.pop("mismatches", {}))
        weights = named_weights(bare)
        kept = set()
        for name in options.pop("weights"):
            if name not in weights:
                raise ValueError(f"it has no '{name}'.")
            if weights[name].is_meta and f"model.{name}" not in state:
                raise ValueError(
                    f"'{name}' is on the meta device, and no file holds it. Build the model on a real one."
                )
            kept.add(id(weights[name]))
        bottleneck.to("cpu" if device_of(bare).type == "meta" else device_of(bare), dtype_of(bare))
        with without_nested_tensors(bare):
            half = cls(bare, bottleneck, kept, **options)
        half.mismatches = mismatches
        return half._apply(lambda tensor: torch.zeros_like(tensor, device="cpu") if tensor.is_meta else tensor)

    def blueprint(self) -> dict[str, Any]:
        """Return what :meth:`build` needs to know."""
        stand_ins = {id(getattr(module, name)) for module, name in self._blanks}
        weights = [name for name, weight in named_weights(self.model).items() if id(weight) not in stand_ins]
        blueprint: dict[str, Any] = {"weights": weights, "max_growth": self.max_growth}
        if self.absent:
            blueprint["absent"] = self.absent
        if self.mismatches:
            blueprint["mismatches"] = self.mismatches
        return blueprint

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        state = super().state_dict(*args, **kwargs)
        for key, _ in self._unused_keys(state, kwargs.get("prefix", "")):
            del state[key]
        return state

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        """Without the versions of its modules, the other side's BatchNorm would ask for a counter."""
        versioned: Any = OrderedDict(state_dict)
        versioned._metadata = self.state_dict()._metadata
        return super().load_state_dict(versioned, *args, **kwargs)

    @property
    def site(self) -> Site:
        return self.bottleneck.site

    def train(self, mode: bool = True) -> Any:
        """A half is for inference, and stays in eval mode."""
        return super().train(False)

    def run(self, named: Mapping[str, Any], handler: Handler) -> Any:
        with handling(handler):
            return self.site.signature.call(named).run(self.model)

    def checksum_keys(self, count: int) -> list[int]:
        return [self.bottleneck.quantizer.fingerprint()] * count

    def check_is_matched(self, kind: str) -> None:
        """Raise ``ValueError`` if the halves are known to differ from the model on this kind of call."""
        if kind in self.mismatches:
            raise ValueError(
                f"the halves that are cut after '{self.site.after}' cannot serve {kind}: in a trial of that, "
                f"{self.mismatches[kind]}. Cut elsewhere."
            )

    def read_inputs(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> dict[str, Any]:
        """Name the arguments of a sender, which may also come as one dict."""
        if not args or isinstance(args[0], Mapping):
            args, kwargs, _ = as_call({**(args[0] if args else {}), **kwargs})
        return self.site.signature.named(args, kwargs)

    def check_inputs(self, given: Mapping[str, Any]) -> dict[str, Tensor]:
        """Return the tensors of a sender's call, if the receiver will be able to repeat it."""
        signature = self.site.signature
        named: dict[str, Tensor] = {}
        if getattr(given.get(signature.inputs[0].name), "ndim", None) == len(signature.inputs[0].shape):
            given = {name: value[None] if isinstance(value, Tensor) else value for name, value in given.items()}
        rest = self.site.completed(given)
        for known in signature.inputs:
            tensor = rest.pop(known.name, None)
            if known.is_in_header and not (tensor is None and known.is_optional):
                named[known.name] = self._checked(tensor, known, named)
        for name, value in rest.items():
            is_harmless = name == "use_cache" or self.ignores(name, value, named)
            if not is_harmless and (isinstance(value, Tensor) or value != signature.constants.get(name)):
                advice = "Use sender.stream() for a cache." if hasattr(value, "get_seq_length") else "Leave it out."
                raise ValueError(f"Sender: calibration did not pass this '{name}', so the receiver cannot. {advice}")
        return named

    def ignores(self, name: str, value: Any, named: Mapping[str, Tensor]) -> bool:
        """Whether the model never reads this further tensor, as happens to some outputs of a tokenizer."""
        ignored = vars(self).setdefault("_ignored", set())
        if not isinstance(value, Tensor) or not value.dim():
            return False
        if name not in ignored:
            inputs = self.with_blanks({key: tensor[:1] for key, tensor in {**named, name: value}.items()})
            with DenseBlanks():
                flow, _ = trace(self.model, inputs, lambda: self.run(inputs, lambda place, output: output))
            if len(flow.descendants([flow.inputs[name]])) == 1:
                ignored.add(name)
        return name in ignored

    def encode(self, named: Mapping[str, Any], room: Callable[..., np.ndarray | None]) -> list[bytes]:
        """Return the payload of each sample. ``room(positions=...)`` gives its most bytes."""
        context = self.site.context(named)
        found = self.site.cut.collect(self.with_blanks(named), self.run)
        positions = self.bottleneck.positions(context, found)
        return self.bottleneck.compress([each.features for each in found], positions, room(positions=positions[-1]))

    def decoder(
        self, named: Mapping[str, Any], payloads: Sequence[bytes | None]
    ) -> Callable[[list[Found]], list[Tensor]]:
        """Return what turns the blank tensors at the cut into those of the payloads."""
        context = self.site.context(named)

        def decode(blanks: list[Found]) -> list[Tensor]:
            tensors = self.bottleneck.decompress(payloads, self.bottleneck.positions(context, blanks))
            return [tensor.to(blank.features.dtype) for tensor, blank in zip(tensors, blanks, strict=True)]

        return decode

    def parse(self, body: bytes) -> tuple[Header, bytes]:
        return self.site.signature.header.parse(body, self.max_growth)

    def inputs_for(self, headers: Sequence[Header]) -> dict[str, Tensor]:
        """Return what stands for the sender's inputs, given headers that tell of one size."""
        if any(header.shapes != headers[0].shapes for header in headers):
            raise PacketError("the packets are of inputs of different sizes")
        named = {}
        for known in (known for known in self.site.signature.inputs if known.name in headers[0].shapes):
            if known.role == "data":
                named[known.name] = torch.zeros(len(headers), *headers[0].shapes[known.name], **self._kind(known))
            else:
                contents = np.stack([header.contents[known.name] for header in headers])
                named[known.name] = torch.from_numpy(contents).to(**self._kind(known))
        return named

    def with_blanks(self, named: Mapping[str, Any]) -> dict[str, Any]:
        """Add the receiver's own inputs where they are missing. Nothing before the cut depends on them."""
        samples = len(next(iter(named.values())))
        own = (known for known in self.site.signature.inputs if known.role in ("receiver", "values"))
        blanks = {k.name: torch.ones(samples, *k.shape, **self._kind(k)) for k in own if k.name not in named}
        return {**named, **blanks}

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        state_dict.update(self._completed(state_dict, prefix))
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    @classmethod
    def _completed(cls, state: Mapping[str, Any], prefix: str) -> dict[str, Any]:
        """Add zeros for the tensors that only the other half reads."""
        blanks = {key: torch.zeros_like(state[other].t()) for key, other in cls._unused_keys(state, prefix)}
        return {**blanks, **state}

    @classmethod
    def _unused_keys(cls, state: Mapping[str, Any], prefix: str) -> list[tuple[str, str]]:
        return [
            (key.removesuffix(other) + name, key)
            for key in state
            for name, other in cls.unused_tensors.items()
            if key.startswith(f"{prefix}bottleneck.transforms.") and key.endswith(f".{other}")
        ]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        for module, name in self._blanks:
            if name in vars(module):  # It stands for a parameter.
                vars(module)[name] = converted(vars(module)[name], fn)
        return super()._apply(lambda tensor: converted(tensor, fn), recurse)

    def _kind(self, known: Input) -> dict[str, Any]:
        """Floating-point inputs follow casts of the model."""
        dtype = self.bottleneck.output_dtype if "float" in known.dtype else getattr(torch, known.dtype)
        return {"dtype": dtype, "device": self.bottleneck.header.device}

    def _checked(self, tensor: Any, known: Input, earlier: Mapping[str, Tensor]) -> Tensor:
        if not isinstance(tensor, Tensor):
            raise ValueError(f"Sender: expected the tensor '{known.name}', as in calibration, but got {tensor!r:.40}.")
        like = earlier.get(known.sized_like or "")
        shape = list(tensor.shape[1:])
        expected = known.shape if like is None else list(like.shape[1:])
        may_differ = self.site.signature.can_resize and like is None and len(shape) == len(expected)
        if shape != expected and not may_differ:
            raise ValueError(f"Sender: expected a batch of {expected} for '{known.name}', not {list(tensor.shape)}.")
        if not known.allows(shape, self.max_growth):
            raise ValueError(
                f"Sender: '{known.name}' has size {shape}, which is empty or over {self.max_growth} times the "
                f"calibrated {known.shape}, with no side counted as under half. Raise max_growth in split."
            )
        if known.role == "flags" and not tensor.eq(tensor.bool()).all():
            raise ValueError(f"Sender: the mask '{known.name}' may hold only zeros and ones.")
        return tensor


def _refuse_absent_layer(name: str, cut_layers: int, is_past_cut: bool, layer: nn.Module, args: Any) -> None:
    """Pickled halves name this hook."""
    if (layers_passed() == cut_layers) == is_past_cut:
        raise ValueError(
            f"on this input the model runs '{name}', which it did not on the calibrated ones, and whose weights went "
            "to the other half. Calibrate on inputs like this one."
        )
