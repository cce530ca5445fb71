"""A quantizer between task-weighted transforms and their inverses: what ``insert`` puts into a network."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torch_gibq._plain_checks import check_amount, check_choice, check_count
from torch_gibq._tensors import cpu_by_default
from torch_gibq.coding.frame import unpadded_lengths
from torch_gibq.coding.layout import Positions, padded_rows, side_by_side
from torch_gibq.coding.request import MaxBytes
from torch_gibq.formats import version1
from torch_gibq.formats.header import read_header

from .channel_transform import ChannelTransform
from .map_transform import MapTransform
from .quantizer import QUANTIZERS, Quantizer
from .stored import StoredModule, entries_under
from .transform import Transform

_TRANSFORMS: dict[str, type[Transform[Any]]] = {"channels": ChannelTransform, "map": MapTransform}


class Bottleneck(StoredModule[Any]):
    """Gives back some tensors as well as one bit budget allows, in the directions that a task depends on.

    ::

        tensors -> a transform each -> slots, side by side -> quantizer -> one packet

    Transforms that give fewer rows of slots than others are padded, and the padding is masked.
    """

    _settings: ClassVar[tuple[str, ...]] = ("kind", "parts", "amplification")

    quantizer: Quantizer[Any]
    transforms: Any

    def __init__(self) -> None:
        super().__init__(None, None)
        self.kind = "ecdq"
        self.parts: list[str] = []
        self.amplification = [1.0]
        """The factor on what is decoded. Under a cap, each further one serves a quarter of the length."""
        self._finish_init()

    def assemble(self, transforms: Sequence[Transform[Any]], quantizer: Quantizer[Any], **settings: Any) -> None:
        """Set a new bottleneck up from fitted parts."""
        names = {kind: name for name, kind in _TRANSFORMS.items()}
        self._assign({"kind": quantizer.name, "parts": [names[type(each)] for each in transforms], **settings})
        self._take_parts(transforms, quantizer)

    def amplify(self, factors: Sequence[float]) -> None:
        """Set :attr:`amplification`."""
        self._assign({"amplification": list(factors)})

    def forward(
        self, tensors: Sequence[Tensor], positions: Sequence[Positions], max_bytes: MaxBytes = None
    ) -> list[Tensor]:
        """Apply the error that sending the tensors causes."""
        slots, sent = self.analyze(tensors, positions)
        is_trained = slots.requires_grad and not torch.jit.is_tracing()
        standby = self.quantizer.standby_features if is_trained else None
        if standby is not None:
            slots = torch.where(standby, slots.detach(), slots)  # Nothing passes there, so no gradient should.
        if len(self.amplification) > 1:
            values, _, bits, _ = self.quantizer.quantize(slots, sent, max_bytes=max_bytes)
            rebuilt = self.synthesize(values, positions, bits.detach() / 8)
        else:
            rebuilt = self.synthesize(self.quantizer(slots, sent, max_bytes=max_bytes), positions)
        return [new.to(old.dtype) for new, old in zip(rebuilt, tensors, strict=True)]

    @torch.inference_mode()
    def compress(self, tensors: Sequence[Tensor], positions: Sequence[Positions], max_bytes: MaxBytes) -> list[bytes]:
        """Return one packet per sample."""
        return self.quantizer.compress(*self.analyze(tensors, positions), max_bytes=max_bytes)

    @torch.no_grad()
    def decompress(self, packets: Sequence[bytes | None], positions: Sequence[Positions]) -> list[Tensor]:
        """Return, in float32, what the sender's layer gave in eval mode."""
        with torch.inference_mode():  # It makes the many small operations quicker.
            rows, sent = self.extent(positions, len(packets))
            slots = self.quantizer.decompress(packets, (rows,), sent, dtype=torch.float32)
            lengths = slots.new_tensor(unpadded_lengths(packets))
            tensors = self.synthesize(slots, positions, lengths)
        return [tensor.clone() for tensor in tensors]

    def analyze(self, tensors: Sequence[Tensor], positions: Sequence[Positions]) -> tuple[Tensor, Tensor | None]:
        """Return the quantizer's input, (samples, rows, slots), and its mask."""
        rows, sent = self.extent(positions, tensors[0].shape[0])
        slots = [each.analyze(tensors[each.tensor], positions[each.tensor]) for each in self.transforms]
        if len(slots) == 1:
            return slots[0], sent
        return torch.cat([padded_rows(part, rows) for part in slots], -1), sent

    def synthesize(self, slots: Tensor, positions: Sequence[Positions], lengths: Tensor | None = None) -> list[Tensor]:
        """Return the float32 tensors that the quantizer's output stands for. A cap needs the packets' lengths."""
        slots = slots * self._factors(lengths)
        tensors: dict[int, Tensor] = {}
        for each, own in zip(
            self.transforms, slots.split([each.num_slots for each in self.transforms], -1), strict=True
        ):
            where = positions[each.tensor]
            share = each.synthesize(own[:, : each.extent(where, slots.shape[0])[0]], where)
            tensors[each.tensor] = tensors[each.tensor] + share if each.tensor in tensors else share
        return [tensors[index] for index in range(len(positions))]

    def extent(self, positions: Sequence[Positions], samples: int) -> tuple[int, Tensor | None]:
        """Return how many rows of slots a sample has, and which are sent."""
        self._require_fitted()
        extents = [each.extent(positions[each.tensor], samples) for each in self.transforms]
        return side_by_side(extents, [each.num_slots for each in self.transforms], samples, self.header)

    def _factors(self, lengths: Tensor | None) -> Tensor | float:
        factors: Any = self.amplification[0]
        if lengths is not None and len(self.amplification) > 1:
            quarterings = (max(1.0, self.quantizer.bits / 8) / lengths.clamp(min=1)).log2()[:, None, None] / 2
            for index in range(1, len(self.amplification)):
                rise = self.amplification[index] - self.amplification[index - 1]
                factors = factors + rise * (quarterings - (index - 1)).clamp(0, 1)
        return factors

    def _take_parts(self, transforms: Sequence[Transform[Any]], quantizer: Quantizer[Any]) -> None:
        quantizer.follows_transform = True
        self.transforms = nn.ModuleList(transforms)
        self.quantizer = quantizer
        self.to(self.header.device, self.output_dtype).train(self.training)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        if version1.is_version_1(state_dict.get(f"{prefix}header")):
            old = [key for key in state_dict if key.startswith(prefix) and "." not in key.removeprefix(prefix)]
            with self._named_errors():
                upgraded = version1.upgrade_bottleneck({key.removeprefix(prefix): state_dict.pop(key) for key in old})
            state_dict.update({prefix + name: tensor for name, tensor in upgraded.items()})
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def _own_part(self, state: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in state.items() if not name.startswith(("transforms.", "quantizer."))}

    @torch.inference_mode(False)
    def _load(self, own: Mapping[str, Any], whole: Mapping[str, Any]) -> None:
        """Build the parts aside, so that a checkpoint that is refused changes nothing."""
        candidate = self._checked_copy(own)
        with cpu_by_default():
            transforms = [_TRANSFORMS[name]() for name in candidate.parts]
            for index, transform in enumerate(transforms):
                _load_part(transform, whole, f"transforms.{index}.")
            slots = sum(each.num_slots for each in transforms)
            quantizer = QUANTIZERS[candidate.kind].for_checkpoint(slots)
            _load_part(quantizer, whole, "quantizer.")
        candidate._check_parts(transforms)
        is_alike = (self.kind, self.parts) == (candidate.kind, candidate.parts) and self.quantizer.num_features == slots
        self._adopt(candidate)
        if not is_alike:  # Otherwise torch loads the parts in place, and optimizers keep hold of their parameters.
            self._take_parts(transforms, quantizer)

    def _check_parts(self, transforms: Sequence[Transform[Any]]) -> None:
        tensors = {each.tensor for each in transforms}
        if tensors != set(range(len(tensors))):
            raise ValueError(f"its transforms serve the tensors {sorted(tensors)}, which leaves some out.")

    def _check_settings(self) -> None:
        check_choice("kind", self.kind, QUANTIZERS)
        if not (isinstance(self.parts, list) and isinstance(self.amplification, list) and self.amplification):
            raise ValueError(
                f"parts and amplification must be lists, but are {self.parts!r} and {self.amplification!r}."
            )
        for factor in self.amplification:
            check_amount("amplification", factor)
        for name in self.parts:
            check_choice("parts", name, _TRANSFORMS)

    def _prepare(self) -> Any:
        check_count("the number of transforms", len(self.parts))

    def _upgrade_pickle(self) -> None:
        """At format 1, a bottleneck held the tensors of its one transform itself."""
        parameters = dict(self._parameters)
        quantizer = self.quantizer
        device = self.header.device
        state = version1.upgrade_bottleneck(self._own_state())
        for name in ("fitted", "channels", "grid", "lead", "dim"):
            del vars(self)[name]
        self._parameters.clear()
        del self._buffers["slots"], self._modules["quantizer"]
        self._is_fitted = False
        self._reading = None
        self.parts = []
        self.amplification = [1.0]
        self._buffers["header"] = state["header"].to(device)
        transform = _TRANSFORMS[read_header(state["header"])["parts"][0]]()
        _load_part(transform, state, "transforms.0.")
        for name, parameter in parameters.items():  # An optimizer that was pickled with it holds these.
            setattr(transform, name, parameter)
        self._follow_buffers()
        self._take_parts([transform], quantizer)


def _load_part(part: StoredModule[Any], state: Mapping[str, Any], prefix: str) -> None:
    part.check_checkpoint(entries_under(state, prefix))
    part.load_state_dict(entries_under(state, prefix))
    if not part.fitted:
        raise ValueError(f"its part '{prefix[:-1]}' is marked as not fitted, so the checkpoint is damaged.")
