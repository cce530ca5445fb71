"""The paper's whole linear pipeline, from an input to bytes to an estimate of the target."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from torch_gibq._checks import check_dense
from torch_gibq._plain_checks import check_count
from torch_gibq._precision import precise_linear
from torch_gibq._ranks import from_first_rank
from torch_gibq._tensors import fitting_mode
from torch_gibq.coding.request import MAX_BATCH_ELEMENTS, Counter, MaxBytes
from torch_gibq.coding.stream import Stream
from torch_gibq.errors import naming_errors
from torch_gibq.fitting.regression import check_prediction, feature_summary, fit_readout
from torch_gibq.fitting.ridge import fit_ridge
from torch_gibq.fitting.rows import read_batches
from torch_gibq.fitting.summary import Data, Needs, Summary, summarize

from .projection import GIBProjection
from .quantizer import Quantizer, check_quantizer_of_features, quantizer_named
from .stored import entries_under


class TaskCodec(nn.Module):
    """A projection, a quantizer and a linear readout.

    ::

        x -> projection -> quantizer -> bytes -> quantizer -> readout -> estimate of y

    :func:`fit_codec` builds and fits one, and :func:`load` brings one back from a file. Build it yourself to choose
    the parts. All parts can be trained further. For class labels, the output has a score for each class.

    Args:
        projection: The sender's linear map.
        quantizer: With as many features as the projection gives, on the same ``dim``.
        out_features: Size of the target, or the number of classes.
    """

    def __init__(self, projection: GIBProjection, quantizer: Quantizer[Any], out_features: int) -> None:
        super().__init__()
        check_quantizer_of_features(quantizer)
        if (projection.out_features, projection.dim) != (quantizer.num_features, quantizer.dim):
            raise ValueError(
                f"TaskCodec: the projection gives {projection.out_features} features on dim {projection.dim}, but "
                f"the quantizer takes {quantizer.num_features} on dim {quantizer.dim}. Make them agree."
            )
        self.projection = projection
        self.quantizer = quantizer
        self.readout = nn.utils.skip_init(
            nn.Linear, quantizer.num_features, out_features, device=projection.weight.device
        )
        nn.init.zeros_(self.readout.weight)
        nn.init.zeros_(self.readout.bias)

    @classmethod
    def build(cls, model: Any, blueprint: Mapping[str, Any], state: Mapping[str, Tensor]) -> "TaskCodec":
        """Build an unfitted codec, in eval mode, into which :func:`load` can read a saved one."""
        if model is not cls:
            raise ValueError("the file holds a TaskCodec. Pass gibq.TaskCodec in place of a model.")
        inputs, latent, outputs = blueprint["features"]
        check_count("the size of a linear map", latent * max(inputs, outputs), most=MAX_BATCH_ELEMENTS)
        quantizer = quantizer_named(blueprint["quantizer"]).for_checkpoint(latent)
        quantizer.dim = blueprint["dim"]
        codec = cls(GIBProjection(inputs, latent, dim=quantizer.dim), quantizer, outputs).eval()
        codec.readout.to(torch.float64 if blueprint["float64"] else torch.float32)
        return codec

    def blueprint(self) -> dict[str, Any]:
        """Return what :meth:`build` needs to know."""
        return {
            "features": [self.projection.in_features, self.quantizer.num_features, self.readout.out_features],
            "quantizer": getattr(self.quantizer, "name", None),
            "dim": self.projection.dim,
            "float64": self.readout.weight.dtype == torch.float64,
        }

    def fit(self, x: Data, y: Any = None, *, targets: str = "auto", distributed: bool = True) -> "TaskCodec":
        """Fit all three parts in one pass over the data, which are given as for a layer's ``fit``."""
        x = rereadable(x, self.quantizer)
        needs = Needs(self.projection.in_features, self.quantizer.summary_rows, regression=True)
        with naming_errors("TaskCodec"):
            summary = summarize(x, y, needs, dim=self.projection.dim, distributed=distributed, targets=targets)
        return self.fit_summary(summary, distributed, x)

    @torch.inference_mode(False)
    def fit_summary(self, summary: Summary, distributed: bool = False, x: Any = None) -> "TaskCodec":
        """Like :meth:`fit`, from data that have been read already. A quantizer of sequences reads ``x`` again."""
        if not summary.moments.has_target:
            raise ValueError("TaskCodec: fitting needs targets. Pass y, or batches of (x, y).")
        found = len(summary.moments.mean_y)
        if found != self.readout.out_features:
            raise ValueError(f"TaskCodec: expected {self.readout.out_features} targets, but y has {found}.")
        if self.quantizer.needs_sequences and (x is None or summary.positions < 2):
            raise ValueError("TaskCodec: a context needs sequences. Pass x and y as (sequences, frames, features).")
        self.load_state_dict(from_first_rank(lambda: self._fitted_state(summary, x), distributed))
        return self

    def forward(self, x: Any, *, counter: Counter = 0, max_bytes: MaxBytes = None) -> Tensor:
        """Estimate the target from quantized features; in eval mode, as the receiver would."""
        return self._read_out(self.quantizer(self._project(x), counter=counter, max_bytes=max_bytes))

    @torch.no_grad()
    def compress(self, x: Any, *, counter: Counter = 0, max_bytes: MaxBytes = None) -> list[bytes]:
        """Return one packet per sample. Under a cap, ``max_bytes`` lowers it for all samples or for each."""
        return self.quantizer.compress(self._project(x), counter=counter, max_bytes=max_bytes)

    @torch.no_grad()
    def decompress(self, packets: Sequence[bytes | None], shape: Sequence[int] = (), *, counter: Counter = 0) -> Tensor:
        """Estimate the targets from packets, with ``None`` for a lost one. ``shape`` holds the position dimensions."""
        return self._read_out(self.quantizer.decompress(packets, shape, counter=counter, dtype=torch.float32))

    def stream(self) -> Stream:
        """Return one end of a link that sends a packet for each frame. It needs a causal :class:`ContextQuantizer`."""
        if not self.quantizer.needs_sequences:
            raise ValueError("TaskCodec: it keeps no past, so call compress. Or fit it with quantizer='context'.")
        stream: Stream = self.quantizer.stream()  # type: ignore[operator]
        return stream.between(torch.no_grad()(self._project), torch.no_grad()(self._read_out))

    def _project(self, x: Any) -> Tensor:
        is_half = isinstance(x, Tensor) and x.dtype in (torch.float16, torch.bfloat16)
        return self.projection(x.float() if is_half else x).float()

    def _read_out(self, values: Tensor) -> Tensor:
        weight = self.readout.weight
        values = values.to(torch.promote_types(weight.dtype, torch.float32))
        return precise_linear(values, weight, self.readout.bias, self.projection.dim).to(weight.dtype)

    @fitting_mode()
    def _fitted_state(self, summary: Summary, x: Any) -> dict[str, Tensor]:
        """Fit copies of the parts, so that a failure changes nothing."""
        parts = nn.ModuleDict({"projection": self.projection, "quantizer": self.quantizer})
        projection, quantizer = copy.deepcopy(parts).to("cpu", torch.float32).eval().values()
        assert isinstance(projection, GIBProjection) and isinstance(quantizer, Quantizer)
        ridge = fit_ridge(summary, "TaskCodec")
        projection.fit_summary(replace(summary, moments=ridge.moments, examples=None))
        weight = projection.weight.double()
        # Given a target, a fixed-rate quantizer would aim for information, not for the least error.
        is_for_task = not (quantizer.is_fixed_rate and projection.objective == "mse")
        features = feature_summary(summary, ridge, weight, is_for_task, quantizer.is_fixed_rate)
        if quantizer.needs_sequences:
            batches = ((projection(_on_cpu(batch)), None, _on_cpu(mask)) for batch, _, mask in read_batches(x, None))
            quantizer.fit(batches, distributed=False)
            # It rebuilds each value at its expectation, which leaves nothing for the readout to correct.
            quantize: Callable[[Tensor], Tensor] = torch.clone
        else:
            quantize = quantizer.fit_summary(features).round_rows
        readout = fit_readout(ridge, weight, features.rows, quantize)
        if quantizer.active_features:
            check_prediction(summary, ridge, weight, lambda z: linear(quantize(z.float()).double(), *readout))
        return {
            **projection.state_dict(prefix="projection."),
            **quantizer.state_dict(prefix="quantizer."),
            **dict(zip(("readout.weight", "readout.bias"), readout, strict=True)),
        }

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """The parts only work together, so all are checked before torch loads the first."""
        super()._load_from_state_dict(state_dict, prefix, *arguments)
        given = {name: entries_under(state_dict, f"{prefix}{name}.") for name in self._modules}
        try:
            for name, part in (("projection", self.projection), ("quantizer", self.quantizer)):
                if given[name]:
                    part.check_checkpoint(given[name])
            for name, own in self.readout.named_parameters(recurse=False):
                new = given["readout"].get(name, torch.zeros(own.shape, device="cpu"))
                check_dense(f"readout.{name}", new)
                if new.shape != own.shape:
                    raise ValueError(f"'readout.{name}' must have shape {tuple(own.shape)}, not {tuple(new.shape)}.")
        except ValueError as error:
            raise RuntimeError(f"Error(s) in loading state_dict for TaskCodec: {error}") from error

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        """Load as any module does, but change nothing if the checkpoint is refused."""
        before = copy.deepcopy(self.state_dict())
        try:
            return super().load_state_dict(state_dict, strict, assign)
        except BaseException:
            if not any(tensor.is_meta for tensor in before.values()):
                super().load_state_dict(before)
            raise


def rereadable(x: Data, quantizer: Quantizer[Any] | type[Quantizer[Any]]) -> Data:
    """A quantizer of sequences reads the data after the projection has, so a one-shot iterator is stored."""
    return list(x) if quantizer.needs_sequences and isinstance(x, Iterator) else x


def _on_cpu(data: Any) -> Any:
    return data.cpu() if isinstance(data, Tensor) else data
