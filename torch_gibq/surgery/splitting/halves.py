"""The two modules that ``split`` returns."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torch_gibq.coding.frame import as_packets, read_max_bytes
from torch_gibq.coding.request import MaxBytes
from torch_gibq.errors import PacketError
from torch_gibq.running.call import Call
from torch_gibq.running.joining import join, pick
from torch_gibq.surgery.inserting.attachment import InsertedBottleneck
from torch_gibq.surgery.tracing.language import MASK, cache_in
from torch_gibq.surgery.tracing.taps import at_cut, handling

from .half import Half
from .hollow import ShapesOnly
from .settings import check_settings
from .streams import ReceiverStream, SenderStream, check_cut_is_in_encoder
from .trials import kinds_of

_stop_at_cut = _deliver_at_cut = at_cut  # Halves that were pickled at format 1 name their hooks so.


class Sender(Half):
    """Runs the model up to its bottleneck. Call it as you would the model; it returns one packet per sample.

    Under a cap, ``max_bytes`` lowers it for all samples or for each.
    """

    unused_tensors: ClassVar = {"synthesis": "analysis", "inverse_gain": "gain"}
    is_past_cut = False

    @torch.no_grad()
    def forward(self, *args: Any, max_bytes: MaxBytes = None, **kwargs: Any) -> list[bytes]:
        if len(args) == 1 and isinstance(args[0], list) and not args[0]:
            return []
        given = Call((), self.read_inputs(args, kwargs))
        if all(isinstance(value, Tensor) for value in given.inputs()):
            return self._send(given.kwargs, max_bytes)
        limits = None if max_bytes is None else read_max_bytes(max_bytes, given.count())
        packets = dict[int, bytes]()
        for places, part in self.site.signature.of_one_size(given):
            own = limits if limits is None or len(limits) == 1 else limits[places]
            packets.update(zip(places, self._send(self.read_inputs((), part.kwargs), own), strict=True))
        return [packets[place] for place in range(len(packets))]

    def stream(self) -> SenderStream:
        """Return a callable that keeps a language model's cache, so that each call sends only its new tokens."""
        return SenderStream(self)

    def _send(self, given: Mapping[str, Any], max_bytes: MaxBytes) -> list[bytes]:
        named = self.check_inputs(given)
        samples = len(next(iter(named.values())))
        if not samples:
            return []
        if self.mismatches:
            for kind in kinds_of(self.site, named):
                self.check_is_matched(kind)
        frame = self.site.frame
        headers = self.site.signature.headers(named, samples)
        room = functools.partial(frame.room, max_bytes, samples, headers)
        return frame.write(self.encode(named, room), lambda: self.checksum_keys(samples), headers)


class Receiver(Half):
    """Runs the model from its bottleneck on. Call it on a list of packets; it returns the model's output.

    ``None`` is a lost packet. Keyword arguments go to the model, and must include the inputs that only the layers after
    the cut read. Where the samples' outputs differ in size, a list takes the place of the tensor.

    Raises:
        PacketError: If a packet is seen to be damaged or foreign.
    """

    unused_tensors: ClassVar = {"analysis": "synthesis", "gain": "inverse_gain"}
    is_past_cut = True

    def __init__(
        self,
        model: nn.Module,
        bottleneck: InsertedBottleneck,
        kept: set[int],
        max_growth: float,
        skipped: list[str],
        absent: Sequence[str] = (),
    ) -> None:
        super().__init__(model, bottleneck, kept, max_growth, absent)
        for layer in map(self.model.get_submodule, skipped):
            layer.forward = ShapesOnly(layer)  # type: ignore[method-assign]

    def blueprint(self) -> dict[str, Any]:
        skipped = [name for name, layer in self.model.named_modules() if isinstance(layer.forward, ShapesOnly)]
        return {**super().blueprint(), "skipped": skipped}

    @torch.no_grad()
    def forward(self, packets: Sequence[bytes | None], **inputs: Any) -> Any:
        packets = as_packets(packets)
        if not packets:  # The output for one blank sample shows what an empty batch looks like.
            named = self.with_blanks(self.inputs_for([self.site.usual_header()]))
            return pick([self._run(named, [None], {})], [1], [], self.site.signature.batch_dim)
        own = (known.name for known in self.site.signature.inputs if known.role in ("receiver", "values"))
        needed = {name for name in own if "mask" not in name} - inputs.keys()
        return self._for_each_size(packets, self.site.signature.named((), inputs), needed, self._run)

    @torch.no_grad()
    def generate(self, packets: Sequence[bytes | None], **options: Any) -> Any:
        """Return what an encoder-decoder model's own ``generate`` makes of the packets, given its ``options``.

        Raises:
            ValueError: For an option, or a setting of a generation config, that the receiver is not known to honour.
        """
        check_cut_is_in_encoder(self)
        check_settings(self.model, options, [MASK, *(known.name for known in self.site.signature.inputs)])
        return self._for_each_size(as_packets(packets), options, set(), self._generate)

    def stream(self) -> ReceiverStream:
        """Return the other end of ``sender.stream()``."""
        return ReceiverStream(self)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        for layer in self.model.modules():
            if isinstance(layer.forward, ShapesOnly):
                layer.forward.results = {}  # They have the old dtype and device.
        return super()._apply(fn, recurse)

    def _for_each_size(
        self, packets: list[bytes | None], own: dict[str, Any], needed: set[str], run: Callable[..., Any]
    ) -> Any:
        """``needed`` names the inputs that the caller did not give, and that must therefore have travelled."""
        groups = self.site.packets.read(packets, lambda: self.checksum_keys(len(packets)), self.max_growth)
        self._check_own_inputs(own, len(packets))
        outputs = []
        for places, headers, payloads in groups:
            named = self.inputs_for(headers)
            missing = sorted(needed - named.keys())
            if missing:
                raise ValueError(
                    f"Receiver: only the layers after the cut read '{missing[0]}'. Pass it to the receiver."
                )
            part = own if len(groups) == 1 else Call((torch.empty(len(packets)),), own).take(places).kwargs
            try:
                outputs.append(run(named, payloads, part))
            except (RuntimeError, ValueError, IndexError, AssertionError) as error:
                header = headers[0]
                is_usual = not header.contents and header == self.site.usual_header()
                if isinstance(error, PacketError) or own or is_usual:
                    raise
                raise PacketError(
                    f"Receiver: the model refuses the header of a packet, with sizes {header.shapes}: {error}"
                ) from error
        return join(outputs, [group.places for group in groups], self.site.signature.batch_dim)

    def _check_own_inputs(self, own: Mapping[str, Any], samples: int) -> None:
        if cache_in(own) is not None:
            raise ValueError("Receiver: it cannot take a cache. Use receiver.stream(), which keeps its own.")
        for known in (known for known in self.site.signature.inputs if known.name in own):
            if known.role not in ("receiver", "values"):
                raise ValueError(f"Receiver: '{known.name}' is an input of the sender. Pass it there.")
            given = own[known.name]
            if isinstance(given, Tensor) and given.shape[:1] != (samples,):
                raise ValueError(f"Receiver: got {samples} packets, but '{known.name}' of shape {tuple(given.shape)}.")

    def _run(self, named: dict[str, Any], payloads: Sequence[bytes | None], own: Mapping[str, Any]) -> Any:
        named = {**named, **own}
        return self.site.cut.exchange(named, self.run, self.decoder(named, payloads))

    def _generate(self, named: dict[str, Any], payloads: Sequence[bytes | None], options: Mapping[str, Any]) -> Any:
        model: Any = self.model
        cut = self.site.cut
        mask = options.get(MASK)
        if mask is not None and not mask.all() and not self.ignores(MASK, mask, named):
            raise ValueError(f"the sender did not see this '{MASK}', since calibration had none. Calibrate with one.")
        tensors = self.decoder(named, payloads)(cut.collect(self.with_blanks(named), self.run))

        name = self.site.signature.inputs[0].name
        inputs = cut.replace_inputs({**named, name: _recognisable(named[name])}, tensors)
        with handling(functools.partial(cut.replace, tensors=tensors)), _only_on(inputs[name], model.get_encoder()):
            return model.generate(**{**inputs, **options})


def _recognisable(blank: Tensor) -> Tensor:
    """Zeros would look the same after a shift, so a blank sound becomes a ramp."""
    if not blank.is_floating_point():
        return blank
    return torch.linspace(0, 1, blank.numel(), device=blank.device).to(blank.dtype).view_as(blank)


@contextlib.contextmanager
def _only_on(source: Tensor, encoder: nn.Module) -> Iterator[None]:
    """Refuse this thread a pass of the encoder over anything else, for which the packets would stand in unseen."""
    thread = threading.get_ident()

    def check(layer: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        tensors = (value for value in (*args, *kwargs.values()) if isinstance(value, Tensor))
        if threading.get_ident() == thread and not any(torch.equal(tensor.to(source), source) for tensor in tensors):
            raise ValueError(
                "generate runs the encoder again on a part of its input, which the packets do not hold. Whisper does "
                "so after a timestamp that leaves speech over: pass force_unique_generate_call=True."
            )

    with encoder.register_forward_pre_hook(check, with_kwargs=True):
        yield
