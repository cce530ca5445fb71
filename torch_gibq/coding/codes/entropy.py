"""The base of the variable-rate codes, each of which is a source of priors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar

from torch_gibq._arrays import Array, flatten, largest_magnitude
from torch_gibq.coding.entropy_model import EntropyModel
from torch_gibq.coding.grid_coder import Coded, GridCoder
from torch_gibq.coding.prior import Prior
from torch_gibq.coding.range_coder import Decoder, Encoder
from torch_gibq.coding.tokens import check_steps

CodeT = TypeVar("CodeT", bound="EntropyCode")


@dataclass(frozen=True)
class EntropyCode:
    """A source of priors, joined to a coder.

    ::

        values -> search -> passes -> write -> payloads -> read -> passes -> values

    A subclass defines :meth:`prior`, which both ends call, so they cannot disagree. One with several passes also says
    how the values are split among them. One whose sender chooses something about the prior also extends :meth:`write`
    and :meth:`read`, to tell that choice. The ``request`` is whatever both ends know about a batch.
    """

    coder: GridCoder

    num_passes: ClassVar[int] = 1

    def prior(self, request: Any, earlier: Sequence[Coded]) -> Prior:
        """Return the prior of the pass that follows the ``earlier`` ones. By default the request is that prior."""
        return request

    def split(self, values: Array, request: Any) -> list[Array]:
        """Return the values of each pass."""
        return [values]

    def join(self, parts: Sequence[Array]) -> Array:
        """Undo :meth:`split`."""
        return parts[0]

    def search(self, values: Array, request: Any) -> list[Coded]:
        """Choose the symbols of each pass."""
        passes: list[Coded] = []
        for part in self.split(values, request):
            passes.append(self.coder.search(part, self.prior(request, passes)))
        return passes

    def check(self, passes: Sequence[Coded]) -> None:
        """Raise ``ValueError`` if a value was too large for the grid, so that the search cut it down."""
        for coded in passes:
            check_steps(largest_magnitude(coded.original_steps))

    def write(self, passes: Sequence[Coded]) -> list[bytes]:
        """Return one payload for each sample."""
        encoder = Encoder(passes[0].prior.shape[0])
        for coded in passes:
            self.coder.write(encoder, coded)
        return encoder.finish()

    def read(self, payloads: Sequence[bytes], request: Any) -> list[Coded]:
        """Undo :meth:`write`, or raise ``PacketError``."""
        decoder = Decoder(payloads)
        passes: list[Coded] = []
        for _ in range(self.num_passes):
            passes.append(self.coder.read(decoder, self.prior(request, passes)))
        decoder.finish()
        return passes

    def values(self, passes: Sequence[Coded]) -> Array:
        """Return what the receiver gets."""
        return self.join([self.coder.values(coded) for coded in passes])

    def bits(self, passes: Sequence[Coded]) -> Array:
        """Return the length of each payload, before it is ended on a whole byte."""
        return sum(flatten(self.coder.code_lengths(coded)).sum(1) for coded in passes)

    def encode(self, values: Array, request: Any) -> list[bytes]:
        passes = self.search(values, request)
        self.check(passes)
        return self.write(passes)

    def decode(self, payloads: Sequence[bytes], request: Any) -> Array:
        return self.values(self.read(payloads, request))

    def with_model(self: CodeT, model: EntropyModel) -> CodeT:
        """Return the same code with other tables."""
        return replace(self, coder=GridCoder.of(self.coder.grid, model))
