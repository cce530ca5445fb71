"""What both ends know about some values before they are coded."""

from typing import Any, NamedTuple

from torch_gibq._arrays import Array, cast, expand, flatten, namespace

from .range_coder import SKIPPED
from .scales import tables_for


class Prior(NamedTuple):
    """Gives each value a mean, a step and a table. Nothing that uses a prior needs to know where it came from.

    The arrays broadcast to ``shape``, whose first dimension is the samples. Values are coded in row-major order.
    """

    shape: tuple[int, ...]
    mean: Array
    step: Array | float
    spread: Array
    """The deviation that is expected, in steps."""
    tables: Array
    """The number of each value's table in the entropy model."""
    used: Array | None = None
    """Which values are sent; by default all."""
    dither: Array | None = None
    """It is uniform between -1/2 and 1/2. Without it, values are rebuilt at centroids."""
    zoom: Array | None = None
    """A factor on all the steps of a packet. It stands apart so that each product rounds as it must."""
    choice: Any = None
    """What the sender chose about this prior, and so tells the receiver before the symbols."""

    @classmethod
    def from_deviation(cls, mean: Array, step: Array | float, deviation: Array | float) -> "Prior":
        """Return the prior of values in the shape of ``mean``, each with the bank's table for its deviation."""
        spread = cast(namespace(mean).ones_like(mean) * deviation / step, "float32")
        return cls(tuple(mean.shape), mean, step, spread, tables_for(spread))

    def in_steps(self, values: Array) -> Array:
        """Return how many steps each value lies from its mean, as float32."""
        return cast((values - self.mean) / self.step, "float32")

    def from_steps(self, steps: Array) -> Array:
        """Undo :meth:`in_steps`."""
        values = cast(steps, self.mean.dtype) * self.step + self.mean
        return values if self.zoom is None else namespace(values).nan_to_num(values)  # The largest zoom can overflow.

    def on_grid(self, steps: Array) -> Array:
        """Return a result of :meth:`in_steps` in the units of the grid."""
        return steps if self.zoom is None else steps / self.zoom

    def from_grid(self, points: Array) -> Array:
        """Undo :meth:`on_grid`."""
        return points if self.zoom is None else points * self.zoom

    def skipping(self, indices: Array) -> Array:
        """Mark the indices of the values that are not sent."""
        return indices if self.used is None else namespace(indices).where(self.used, indices, SKIPPED)

    def zero_if_unused(self, array: Array) -> Array:
        return array if self.used is None else array * self.used


def in_coding_order(array: Array, shape: tuple[int, ...]) -> Array:
    """Lay out an array that broadcasts to ``shape`` as (samples, values), or as (1, values) if all samples share it."""
    samples = array.shape[0] if array.ndim == len(shape) else 1
    return flatten(expand(array, (samples, *shape[1:])))
