"""What all layers share: state that changes whole or not at all, and that any checkpoint can carry."""

import contextlib
import copy
import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn

from ..errors import NotFittedError
from ..theory.checks import check_choice
from .ranks import from_first_rank
from .summary import Data, Summary, summarize

FORMAT_VERSION = 1

LayerT = TypeVar("LayerT", bound="Layer")


class Layer(nn.Module):
    """A module that ``fit`` sets up from data.

    Fitting decides the size of some tensors, so loading resizes them. The settings that give them meaning
    travel with them, as JSON in the ``header`` buffer.
    """

    _settings: ClassVar[tuple[str, ...]] = ()
    """Attributes that a checkpoint sets."""
    _structure: ClassVar[tuple[str, ...]] = ()
    """Attributes that a checkpoint must match, because the surrounding model depends on them."""

    header: Tensor
    _like: Tensor

    def __init__(self, dim: int, device: torch.device | str | None, dtype: torch.dtype | None) -> None:
        super().__init__()
        if not isinstance(dim, int) or dim == 0:
            raise self._error(f"dim must be an integer other than 0, the batch dimension, but is {dim!r}.")
        self.dim = dim
        self.fitted = False
        self.register_buffer("header", torch.zeros(0, dtype=torch.uint8, device=device))
        # Follows the casts of a parent, from which the state itself is shielded.
        self.register_buffer("_like", torch.zeros(0, device=device, dtype=dtype), persistent=False)

    def fit(self: LayerT, x: Data, y: Any = None, *, distributed: bool = True) -> LayerT:
        """Set the layer up from data, in one pass and bounded memory, and return it.

        Args:
            x: Inputs: a tensor, an array, or an iterable of batches, each ``x``, ``(x, y)`` or
                ``(x, y, mask)``. ``Moments`` stand for Gaussian data with known covariances.
            y: Real targets, or integer class labels, for each sample or each position.
            distributed: If a process group is running, all ranks call ``fit``, each with its own shard, and
                end with the same state. Pass ``False`` to fit on one rank alone.

        Raises:
            ValueError: If the data do not suit the layer, which then stays as it was.
        """
        return self._fit_summary(self._summarize(x, y, distributed), distributed)

    def _summarize(self, x: Data, y: Any, distributed: bool) -> Summary:
        with self._naming_errors():
            return summarize(x, y, dim=self.dim, distributed=distributed, **self._needs())

    def _fit_summary(self: LayerT, summary: Summary, distributed: bool = False) -> LayerT:
        return self._revise(lambda draft: draft._fit(summary), distributed)

    def _needs(self) -> dict[str, Any]:
        """What ``summarize`` must gather for ``_fit``."""
        raise NotImplementedError

    def _fit(self, summary: Summary) -> None:
        """Assign new tensors to this draft; never write into the old ones, which the real layer shares."""
        raise NotImplementedError

    def _check_settings(self) -> None:
        """Raise ``ValueError`` unless the settings are valid."""

    def _check_state(self) -> None:
        """Raise ``ValueError`` unless the tensors are safe to run with."""

    def _finish_init(self) -> None:
        with self._naming_errors():
            self._check_settings()
        self.header = self._encode_header().to(self._like.device)

    def _revise(self: LayerT, change: Callable[[LayerT], None], distributed: bool = False) -> LayerT:
        """Let ``change`` work on a CPU draft of the layer, and take over the result if it is sound."""

        def drafted() -> dict[str, Tensor]:
            draft = self._draft({name: tensor.cpu() for name, tensor in self._own_state().items()})
            with self._naming_errors(), torch.no_grad(), torch.autocast("cpu", enabled=False):
                draft._check_settings()
                change(draft)
            draft.fitted = True
            return {**draft._own_state(), "header": draft._encode_header()}

        state = from_first_rank(drafted, distributed)
        with self._naming_errors():
            self._adopt(self._checked_draft(state))
        return self

    def _own_state(self) -> dict[str, Tensor]:
        tensors = {**self._parameters, **self._buffers}
        return {
            name: tensor.detach()
            for name, tensor in tensors.items()
            if tensor is not None and name not in self._non_persistent_buffers_set
        }

    def _draft(self: LayerT, state: Mapping[str, Tensor]) -> LayerT:
        draft = copy.copy(self)
        draft._parameters, draft._buffers = {}, {**state, "_like": torch.zeros(0)}
        return draft

    def _checked_draft(self: LayerT, state: Mapping[str, Tensor]) -> LayerT:
        for name, own in self._own_state().items():
            given = state[name]
            if not isinstance(given, Tensor) or given.dim() != own.dim():
                raise ValueError(f"'{name}' must be a tensor of {own.dim()} dimensions.")
            if given.is_meta or given.layout != torch.strided:
                raise ValueError(f"'{name}' must be a dense tensor that holds its values.")
            if given.dtype != own.dtype and not (given.is_floating_point() and own.is_floating_point()):
                raise ValueError(f"'{name}' must be {own.dtype}, but is {given.dtype}.")
            if given.is_floating_point() and not given.float().isfinite().all():
                raise ValueError(f"'{name}' holds values that are not finite in float32.")
        draft = self._draft(state)
        draft._decode_header()
        check_choice("fitted", draft.fitted, (False, True))
        draft._check_settings()
        draft._check_state()
        return draft

    def _adopt(self, draft: "Layer") -> None:
        for name in (*self._settings, "fitted"):
            setattr(self, name, getattr(draft, name))
        with torch.inference_mode(False), torch.no_grad():
            for name, own in self._own_state().items():
                new = getattr(draft, name).detach()
                new = new.to(new.device if own.is_meta else own.device, own.dtype, copy=True).contiguous()
                parameter = self._parameters.get(name)
                if parameter is None:
                    setattr(self, name, new)
                elif parameter.is_meta or parameter.is_inference():
                    setattr(self, name, nn.Parameter(new, parameter.requires_grad))
                elif parameter.shape == new.shape:
                    parameter.copy_(new)  # Optimizers and DDP keep hold of the same parameter.
                else:
                    parameter.data, parameter.grad = new, None
            self._like = self._like.new_zeros(0, device=self.header.device)

    def _encode_header(self) -> Tensor:
        values = {name: getattr(self, name) for name in (*self._structure, *self._settings, "fitted")}
        text = json.dumps({"format": FORMAT_VERSION, **values}, default=lambda number: number.item())
        return torch.tensor(list(text.encode()), dtype=torch.uint8, device="cpu")

    def _decode_header(self) -> None:
        try:
            values = json.loads(self.header.cpu().numpy().tobytes())
            version = values.pop("format")
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise ValueError("the checkpoint's header is damaged.") from error
        if version != FORMAT_VERSION:
            raise ValueError(f"the checkpoint has format {version!r}, not {FORMAT_VERSION}. Upgrade torch_gibq.")
        if set(values) != {*self._structure, *self._settings, "fitted"}:
            raise ValueError(f"the checkpoint is of another kind of layer, with {', '.join(values)}.")
        for name, value in values.items():
            if name not in self._structure:
                setattr(self, name, value)
            elif value != getattr(self, name):
                raise ValueError(f"the checkpoint has {name}={value!r}, but the layer has {getattr(self, name)}.")

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        names = list(self._own_state())
        given = {key.removeprefix(prefix): value for key, value in state_dict.items() if key.startswith(prefix)}
        known = {*names, *self._modules}
        unexpected_keys.extend(prefix + name for name in given if name.partition(".")[0] not in known)
        absent = [prefix + name for name in names if name not in given]
        missing_keys.extend(absent)
        if absent:  # The tensors only mean something together.
            return
        try:
            self._adopt(self._checked_draft({name: given[name] for name in names}))
        except ValueError as error:
            error_msgs.append(f"{type(self).__name__} at '{prefix.rstrip('.')}': {error}")

    def _apply(self: LayerT, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> LayerT:
        like = self._like

        def keep_precision(tensor: Tensor) -> Tensor:
            converted = fn(tensor)
            widens = tensor.is_floating_point() and converted.dtype in (torch.float32, torch.float64)
            return converted if widens or converted.dtype == tensor.dtype else tensor.to(converted.device)

        if recurse:
            for child in self.children():
                child._apply(fn)
        super()._apply(keep_precision, recurse=False)
        self._like = fn(like)
        return self

    def _error(self, message: str) -> ValueError:
        return ValueError(f"{type(self).__name__}: {message}")

    @contextlib.contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            error.args = (f"{type(self).__name__}: {error}",)
            raise

    def _require_fitted(self) -> None:
        if not self.fitted:
            raise NotFittedError(
                f"{type(self).__name__} has not been fitted. Call its fit(x, y), "
                "gibq.calibrate(model, batches) or load_state_dict first."
            )

    def _require_input(self, x: Tensor, num_features: int) -> None:
        self._require_fitted()
        if not isinstance(x, Tensor) or not x.is_floating_point():
            received = x.dtype if isinstance(x, Tensor) else type(x).__name__
            raise self._error(f"expected a floating-point tensor, but got {received}. Convert it first.")
        if not -x.dim() < self.dim < x.dim() or x.shape[self.dim] != num_features:
            raise self._error(
                f"expected a batch with {num_features} features on dimension {self.dim}, but got shape "
                f"{tuple(x.shape)}. Dimension 0 is the batch; set dim to where the features lie (1 for NCHW)."
            )

    def extra_repr(self) -> str:
        names = (*self._structure, *self._settings, "dim", "fitted")
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
