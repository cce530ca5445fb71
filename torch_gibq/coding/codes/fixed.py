"""The code for features whose statistics do not change."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch_gibq._arrays import Array, arange, cast, expand, gather, namespace, scatter
from torch_gibq.coding.dither import dither_levels, dither_offsets
from torch_gibq.coding.grid_coder import Coded
from torch_gibq.coding.prior import Prior
from torch_gibq.coding.request import Request

from .entropy import EntropyCode


@dataclass(frozen=True)
class FixedCode(EntropyCode):
    """Gives each feature of float32 rows (samples, positions, features) the same prior everywhere.

    Features that are not sent come out as their means.
    """

    mean: Array
    """The mean of every feature."""
    sent: Array
    """The features that are sent, in coding order. The remaining arrays have one entry for each of them."""
    step: Array
    deviation: Array
    tables: Array
    seed: int | None
    """The seed of the dither, or ``None`` if values are rebuilt at centroids."""

    @property
    def spread(self) -> Array:
        """Each sent feature's deviation, in steps."""
        return cast(self.deviation / self.step, "float32")

    @property
    def usual(self) -> Array:
        return self.mean

    @property
    def num_symbols(self) -> int:
        return self.mean.shape[0]

    def prior(self, request: Request, earlier: Sequence[Coded]) -> Prior:
        shape = (request.samples, request.positions, self.sent.shape[0])
        used = self._wanted(request)
        if used is not None:
            used = self.coder.grid.widen(expand(used, shape))
        mean = gather(self.mean, self.sent)
        return Prior(shape, mean, self.step, self.spread, self.tables, used, self._dither(request))

    def split(self, values: Array, request: Request) -> list[Array]:
        """There is one pass, over the sent features. Those under the mask read as their means."""
        chosen = gather(values, self.sent)
        wanted = self._wanted(request)
        if wanted is None:
            return [chosen]
        return [namespace(chosen).where(wanted, chosen, gather(self.mean, self.sent))]

    def join(self, parts: Sequence[Array]) -> Array:
        return scatter(self.mean, self.sent, parts[0])

    def symbols(self, passes: Sequence[Coded]) -> Array:
        """Return a symbol for every feature, with 0 for those that are not sent."""
        [coded] = passes
        zeros = namespace(self.mean).zeros_like(self.mean)
        return scatter(zeros, self.sent, coded.prior.zero_if_unused(coded.symbols))

    def dequantize(self, symbols: Array, request: Request) -> Array:
        """Return the rows that a result of :meth:`symbols` stands for."""
        return self.values([self.from_symbols(symbols, request)])

    def from_symbols(self, symbols: Array, request: Request) -> Coded:
        """Undo :meth:`symbols`."""
        return self.coder.from_symbols(cast(gather(symbols, self.sent), "float32"), self.prior(request, []))

    def _wanted(self, request: Request) -> Array | None:
        if request.mask is None or request.mask.shape[-1] == 1:
            return request.mask
        return gather(request.mask, self.sent)

    def _dither(self, request: Request) -> Array | None:
        if self.seed is None or request.dither is not None:
            return request.dither
        element = arange(request.positions, self.sent)[:, None] * self.mean.shape[0] + self.sent
        return dither_offsets(cast(dither_levels(self.seed, request.counter, element), "float32"))
