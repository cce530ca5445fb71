"""A module whose state changes whole or not at all, and survives the tools that handle a model's tensors."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor, nn

from torch_gibq._checks import check_dense, check_shape
from torch_gibq._plain_checks import check_choice
from torch_gibq._ranks import from_first_rank
from torch_gibq._tensors import fitting_mode, holds_values, moved
from torch_gibq.errors import NotFittedError, naming_errors
from torch_gibq.formats import version1
from torch_gibq.formats.header import read_header, write_header

StoredT = TypeVar("StoredT", bound="StoredModule[Any]")
PreparedT = TypeVar("PreparedT")


@dataclass(frozen=True)
class _Reading:
    """What was made of the watched buffers. Copies share it, and pickles leave it out."""

    prepared: Any
    contents: list[bytearray] | None = None
    """What the buffers held. Without that, they are read again."""
    versions: list[tuple[int, int]] | None = None
    fault: str | None = None

    def __deepcopy__(self, memo: Any) -> "_Reading":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


class StoredModule(nn.Module, Generic[PreparedT]):
    """Keeps its state in a form that tools can handle, and works from a checked form that is prepared from it.

    Weight averaging, ``from_pretrained`` and ``torch.distributed.checkpoint`` write straight into buffers. So the
    buffers are floats of a shape that the constructor fixes, and what must be exact lies in the ``header``. An
    eager call that finds them changed checks them again. Kernels see only the prepared form.
    """

    _settings: ClassVar[tuple[str, ...]] = ()
    """The attributes that a checkpoint sets."""
    _structure: ClassVar[tuple[str, ...]] = ()
    """The attributes that a checkpoint must match, because the surrounding model depends on them."""
    _fit_results: ClassVar[tuple[str, ...]] = ()
    """Further attributes of the header, which are results and so are not printed."""
    _watched: ClassVar[tuple[str, ...]] = ("header",)
    """The buffers that the prepared form depends on."""

    header: Tensor
    _like: Tensor

    def __init__(self, device: torch.device | str | None, dtype: torch.dtype | None) -> None:
        super().__init__()
        self._is_fitted = False
        self._reading: _Reading | None = None
        # It follows the casts of a parent, from which the state itself is shielded.
        self.register_buffer("_like", torch.zeros(0, device=device, dtype=dtype), persistent=False)

    @property
    def fitted(self) -> bool:
        """Whether it is ready for use."""
        self._follow_buffers()
        return self._is_fitted

    @property
    def output_dtype(self) -> torch.dtype:
        """The dtype that it was last cast to, in which it decodes."""
        return self._like.dtype

    def check_checkpoint(self, state: Mapping[str, Any]) -> None:
        """Raise ``ValueError`` if ``state`` would not load, without loading it."""
        with self._named_errors():
            self._checked_copy(self._own_part(state))

    def train(self: StoredT, mode: bool = True) -> StoredT:
        with torch.no_grad():
            self._follow_buffers()  # A compiled graph cannot look at the buffers, so this is the last chance.
        return super().train(mode)

    def extra_repr(self) -> str:
        self._follow_buffers()
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in (*self._structure, *self._settings, "fitted"))

    # A subclass defines these.

    def _check_settings(self) -> None:
        """Raise ``ValueError`` unless the settings are valid."""

    def _blank_buffers(self) -> dict[str, tuple[int, ...]]:
        """Return the shapes of the buffers that only a fit gives a meaning to."""
        return {}

    def _header_length(self) -> int:
        return 384

    def _prepare(self) -> PreparedT:
        """Return what the forward pass works from, or raise ``ValueError``. The tensors are finite and on the CPU."""
        raise NotImplementedError

    # A subclass calls these.

    def _finish_init(self, fitted: bool = False) -> None:
        with self._named_errors():
            self._check_settings()
        self._is_fitted = fitted
        device = self._like.device
        self.register_buffer("header", write_header(self._header_values(), self._header_length()).to(device))
        for name, shape in self._blank_buffers().items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float32, device=device))

    @property
    def _prepared(self) -> PreparedT:
        """The prepared form as of the last call of :meth:`_require_fitted`."""
        return self._reading.prepared  # type: ignore[union-attr]

    def _require_fitted(self) -> PreparedT:
        if self.fitted:
            return None if self._reading is None else self._reading.prepared  # type: ignore[return-value]
        if self._reading is not None and self._reading.fault is not None:
            raise NotFittedError(f"{type(self).__name__} cannot use what its buffers now hold: {self._reading.fault}")
        raise NotFittedError(
            f"{type(self).__name__} has not been fitted. Call its fit(x, y), "
            "gibq.calibrate(model, batches) or load_state_dict first."
        )

    def _assign(self, values: Mapping[str, Any]) -> None:
        """Take over new tensors and attributes if they are sound together, and count as fitted from then on."""
        settings = self._header_values()
        state = self._own_state()
        computed = {}
        for name, value in values.items():
            if name in settings:
                settings[name] = value
            elif name in state:
                state[name] = value
            elif nn.utils.parametrize.is_parametrized(self, name):
                computed[name] = value
            else:
                raise ValueError(f"a hook computes its {name}, and would undo the fit. Fit before adding it.")
        candidate = self._checked_copy({**state, "header": write_header({**settings, "fitted": True})})
        self._adopt(candidate)
        for name, value in computed.items():
            setattr(self, name, value.to(getattr(self, name)))

    def _assign_fit(self: StoredT, fit: Callable[[], Mapping[str, Any]], distributed: bool) -> StoredT:
        """Run ``fit``, on the first rank alone if ``distributed``, and :meth:`_assign` its result on all."""
        with self._named_errors():
            self._assign(from_first_rank(fitting_mode()(fit), distributed))
        return self

    def _check_buffer_shapes(self, **unusual: tuple[int, ...]) -> None:
        """Raise ``ValueError`` unless each buffer has the shape of the blank one, or the one given here."""
        for name, shape in (self._blank_buffers() | unusual).items():
            check_shape(name, getattr(self, name), *shape)

    def _named_errors(self) -> contextlib.AbstractContextManager[None]:
        return naming_errors(type(self).__name__)

    # The rest is the mechanism.

    def _header_values(self) -> dict[str, Any]:
        names = (*self._structure, *self._settings, *self._fit_results)
        return {**{name: getattr(self, name) for name in names}, "fitted": self._is_fitted}

    def _own_state(self) -> dict[str, Tensor]:
        tensors = {**self._parameters, **self._buffers}
        return {
            name: tensor.detach()
            for name, tensor in tensors.items()
            if tensor is not None and name not in self._non_persistent_buffers_set
        }

    def _own_part(self, state: Mapping[str, Any]) -> dict[str, Any]:
        """Return the entries of a checkpoint that belong to no child, in the present format."""
        own = {name: value for name, value in state.items() if name.partition(".")[0] not in self._modules}
        with fitting_mode():
            return version1.upgrade(own) if version1.is_version_1(own.get("header")) else own

    @fitting_mode()
    def _checked_copy(self: StoredT, state: Mapping[str, Any]) -> StoredT:
        """Return a shallow copy that has ``state`` on the CPU, and its prepared form, or raise ``ValueError``."""
        tensors = {}
        for name, own in self._own_state().items():
            if name not in state:
                raise ValueError(f"the checkpoint has no '{name}'.")
            given = state[name]
            check_dense(name, given)
            if given.dim() != own.dim() or given.is_floating_point() != own.is_floating_point():
                kind = "floats" if own.is_floating_point() else "integers"
                raise ValueError(f"'{name}' must hold {kind} in {own.dim()} dimensions.")
            tensors[name] = given.detach().to("cpu", own.dtype, copy=True).contiguous()
            if name != "header" and not tensors[name].float().isfinite().all():
                raise ValueError(f"'{name}' holds values that are not finite in float32.")
        candidate = object.__new__(type(self))
        vars(candidate).update(vars(self), _parameters={}, _buffers={**tensors, "_like": torch.zeros(0)})
        candidate._read_own_header()
        return candidate

    def _read_own_header(self) -> None:
        values = read_header(self.header)
        if values.keys() != self._header_values().keys():
            raise ValueError(f"the checkpoint is of another kind of layer, with {', '.join(values)}.")
        self._is_fitted = values.pop("fitted")
        check_choice("fitted", self._is_fitted, (False, True))
        for name, value in values.items():
            if name not in self._structure:
                vars(self)[name] = value
            elif value != getattr(self, name):
                raise ValueError(f"the checkpoint has {name}={value!r}, but the layer has {getattr(self, name)}.")
        self._check_settings()
        self._buffers["header"] = write_header(self._header_values(), self._header_length())
        if not self._is_fitted:
            self._buffers.update({name: torch.zeros(shape) for name, shape in self._blank_buffers().items()})
        self._reading = _Reading(self._prepare() if self._is_fitted else None)

    def _adopt(self, candidate: "StoredModule[Any]") -> None:
        with torch.inference_mode(False), torch.no_grad():
            for name, own in self._own_state().items():
                new = getattr(candidate, name).to("cpu" if own.is_meta else own.device, own.dtype, copy=True)
                parameter = self._parameters.get(name)
                if parameter is None:
                    self._buffers[name] = new
                elif parameter.is_meta or parameter.is_inference():
                    setattr(self, name, nn.Parameter(new, parameter.requires_grad))
                elif parameter.shape == new.shape:
                    parameter.copy_(new)  # Optimizers and DDP keep hold of the same parameter.
                else:
                    parameter.data = new
                    parameter.grad = None
            self._like = self._like.new_zeros(0, device=self.header.device)
        self._adopt_reading(candidate)

    def _adopt_reading(self, candidate: "StoredModule[Any]") -> None:
        with torch.inference_mode(False):
            prepared = moved(candidate._prepared, self.header.device)
        vars(self).update({name: getattr(candidate, name) for name in (*self._settings, *self._fit_results)})
        self._is_fitted = candidate._is_fitted
        self._reading = _Reading(prepared, list(map(bytearray, _contents(self._watched_buffers()))))

    def _watched_buffers(self) -> list[Any]:
        return [self._buffers.get(name) for name in self._watched]

    def _follow_buffers(self) -> None:
        """Read the buffers again if something has written to them.

        A training step looks only at their version counters, and so never waits for its device. Those miss writes
        through ``.data``, as some weight averages make them. So other calls compare the contents, and a packet always
        matches the checkpoint.
        """
        buffers = self._watched_buffers()
        if not all(buffer is not None and holds_values(buffer) for buffer in buffers):
            return
        reading = self._reading or _Reading(None)
        versions = _versions(buffers) if self.training and torch.is_grad_enabled() else None
        if versions is not None and versions == reading.versions:
            return
        contents = _contents(buffers)
        if reading.contents == contents:  # DDP writes the same values again in every step.
            if versions != reading.versions:
                self._reading = replace(reading, versions=versions)
            return
        try:
            self._adopt_reading(self._checked_copy(self._own_state()))
        except ValueError as error:
            self._is_fitted = False
            self._reading = _Reading(None, list(map(bytearray, contents)), fault=str(error))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        for hook in self._load_state_dict_pre_hooks.values():
            hook(state_dict, prefix, *arguments)
        *_, missing_keys, unexpected_keys, error_messages = arguments
        given = entries_under(state_dict, prefix)
        try:
            own = self._own_part(given)
            names = self._own_state().keys()
            unexpected_keys.extend(prefix + name for name in own if name not in names)
            missing_keys.extend(prefix + name for name in names if name not in own)
            if names <= own.keys():  # The tensors only mean something together.
                self._load(own, given)
        except ValueError as error:
            message = f"{type(self).__name__} at '{prefix.rstrip('.')}': {error}"
            if self._modules:  # Otherwise torch would go on to load the children.
                raise RuntimeError(f"Error(s) in loading state_dict for {message}") from error
            error_messages.append(message)

    def _load(self, own: Mapping[str, Any], whole: Mapping[str, Any]) -> None:
        """Load the module's ``own`` part of a checkpoint. torch loads the children from the ``whole`` afterwards."""
        self._adopt(self._checked_copy(own))

    def _apply(self: StoredT, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> StoredT:
        self._follow_buffers()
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
        if self._reading is not None and like.device != self._like.device:
            with torch.inference_mode(False):
                prepared = None if like.is_meta else moved(self._prepared, self._like.device)
            self._reading = _Reading(prepared)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_reading" not in state:
            self._upgrade_pickle()
        if self._reading is None:
            settings = {name: getattr(self, name) for name in self._settings}  # They may be newer than the header.
            self._follow_buffers()
            vars(self).update(settings)

    def _upgrade_pickle(self) -> None:
        """Bring a module that was pickled whole at format 1 up to date."""
        self._is_fitted = vars(self).pop("fitted")
        self._reading = None
        if "header" not in self._buffers:  # One half of a split model keeps no state for the other's layers.
            return
        old = self._own_state()
        device = self.header.device
        new = self._own_part(old)
        for name in old.keys() - new.keys():
            del self._buffers[name]
        self._buffers.update({name: tensor.to(device) for name, tensor in new.items() if name not in self._parameters})
        values = {name: value for name, value in read_header(self.header).items() if name != "fitted"}
        vars(self).update(values | vars(self))
        settings = {name: getattr(self, name) for name in self._settings}
        self._adopt(self._checked_copy(self._own_state()))
        vars(self).update(settings)


def _versions(buffers: list[Tensor]) -> list[tuple[int, int]] | None:
    if any(buffer.is_inference() for buffer in buffers):  # Such tensors count no versions.
        return None
    return [(buffer.data_ptr(), buffer._version) for buffer in buffers]


def _contents(buffers: list[Tensor]) -> list[memoryview]:
    return [buffer.float().numpy(force=True).ravel().view("u1").data for buffer in buffers]


def entries_under(state: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """Return the part of a checkpoint that belongs to one module, without its prefix."""
    return {name.removeprefix(prefix): value for name, value in state.items() if name.startswith(prefix)}
