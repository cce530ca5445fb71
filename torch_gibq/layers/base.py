"""What all layers share: features on one dimension, and a state that comes from data."""

from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from torch_gibq._checks import as_features, check_choice, check_features, check_shape
from torch_gibq._ranks import from_first_rank
from torch_gibq._tensors import fitting_mode
from torch_gibq.fitting.summary import Data, Needs, Summary, summarize

from .stored import PreparedT, StoredModule

LayerT = TypeVar("LayerT", bound="Layer[Any]")


class Layer(StoredModule[PreparedT]):
    """A module that ``fit`` sets up from data."""

    _fit_results: ClassVar[tuple[str, ...]] = ("has_origin",)

    origin: Tensor
    """Two rows whose sum is taken from the input first, if it lies too far from zero for float32."""

    def __init__(self, dim: int, device: torch.device | str | None, dtype: torch.dtype | None) -> None:
        super().__init__(device, dtype)
        if not isinstance(dim, int) or dim == 0:
            raise self._error(f"dim must be an integer other than 0, the batch dimension, but is {dim!r}.")
        self.dim, self.has_origin = dim, False

    def fit(self: LayerT, x: Data, y: Any = None, *, targets: str = "auto", distributed: bool = True) -> LayerT:
        """Set the layer up from data, in one pass and bounded memory, and return it.

        Args:
            x: Inputs: a tensor, an array, a data frame, or an iterable of batches, each ``x``, ``(x, y)`` or
                ``(x, y, mask)``. ``Moments`` stand for Gaussian data with known covariances.
            y: Real targets, or class labels, for each sample or each position.
            targets: Whether ``y`` holds ``"classes"`` or ``"values"``. By default one column of integers is classes.
            distributed: If a process group is running, all ranks call ``fit``, each with its own shard, and
                end with the same state. Pass ``False`` to fit on one rank alone.

        Raises:
            ValueError: If the data do not suit the layer, which then stays as it was.
        """
        return self.fit_summary(self._summarize(x, y, distributed, targets=targets), distributed)

    def fit_summary(self: LayerT, summary: Summary, distributed: bool = False) -> LayerT:
        """Like :meth:`fit`, from data that have been read already."""
        return self._set_from(lambda: self._fit(summary) | self._stored_origin(summary.origin), distributed)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, dim={self.dim}"

    @property
    def _width(self) -> int:
        """The number of features that come in."""
        return getattr(self, self._structure[0])

    def _needs(self) -> Needs:
        """Return what ``summarize`` must gather for :meth:`_fit`."""
        raise NotImplementedError

    def _fit(self, summary: Summary) -> dict[str, Any]:
        """Return the layer's new tensors and attributes by name, and change nothing."""
        raise NotImplementedError

    def _summarize(self, x: Data, y: Any, distributed: bool, **options: Any) -> Summary:
        with self._named_errors():
            self._check_settings()
            return summarize(x, y, self._needs(), dim=self.dim, distributed=distributed, **options)

    def _set_from(self: LayerT, compute: Callable[[], dict[str, Any]], distributed: bool) -> LayerT:
        with self._named_errors():
            self._assign(from_first_rank(fitting_mode()(compute), distributed))
        return self

    def _checked_input(self, x: Any) -> Tensor:
        """Return ``x`` as a floating-point tensor, if the layer is fitted and can take it."""
        self._require_fitted()
        if not (isinstance(x, Tensor) and x.is_floating_point()):
            with self._named_errors():
                x = as_features(x, self._like.device, torch.float64 if self.has_origin else torch.float32)
        check_features(type(self).__name__, x, self._width, self.dim)
        return x

    def _moved_by_origin(self, rows: Tensor, sign: int) -> Tensor:
        """Add the origin to features on the last dimension, or take it away."""
        if not self.has_origin:
            return rows
        high, low = sign * self.origin.to(torch.promote_types(rows.dtype, torch.float32))
        return rows + high + low if sign < 0 else rows + low + high

    def _stored_origin(self, origin: Tensor | None) -> dict[str, Any]:
        point = torch.zeros(self._width) if origin is None else origin
        return {
            "origin": torch.stack([point.float(), (point - point.float()).float()]),
            "has_origin": origin is not None,
        }

    def _blank_buffers(self) -> dict[str, tuple[int, ...]]:
        return {"origin": (2, self._width)}

    def _read_own_header(self) -> None:
        super()._read_own_header()
        check_choice("has_origin", self.has_origin, (False, True))
        check_shape("origin", self.origin, 2, self._width)
