"""Writes a module as an ONNX file, and tells what the exporter assumed of its sizes."""

import ast
import contextlib
import io
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_gibq.runtime.sessions import Graph, import_onnxruntime

from .rewrites import Rewrites

Shapes = Mapping[str, Sequence[int]]
Guard = Callable[[Shapes], bool]
"""Given the shape of each input, it says whether the code would take the branch that was traced."""


class OnnxGraph(NamedTuple):
    module: nn.Module
    graph: Graph
    guards: list[Guard]

    def run(self, inputs: Mapping[str, Tensor]) -> list[Tensor]:
        arrays = {name: tensor.contiguous().numpy() for name, tensor in inputs.items()}
        return list(map(torch.from_numpy, self.graph.run(arrays)))


def write_graph(
    module: nn.Module, inputs: Mapping[str, Tensor], free: Mapping[str, Sequence[int]], path: Path
) -> OnnxGraph:
    """``free`` lists the dimensions of each input whose sizes stay free."""
    import_onnxruntime()  # The exporter may import it too, with its telemetry on.
    sizes = tuple(dict.fromkeys(free[name], torch.export.Dim.AUTO) for name in inputs)
    with _blaming_the_model(), _quietly():
        with Rewrites():
            program = torch.export.export(module, tuple(inputs.values()), dynamic_shapes=(sizes,), strict=False)
        guards = _guards(program, {name: free[name] for name in inputs})
        graph = torch.onnx.export(program, input_names=list(inputs), dynamo=True, verbose=False)
        assert graph is not None
        for node in graph.model.graph:
            node.metadata_props.clear()  # They hold stack traces, and with them the paths of this machine.
        graph.save(path, external_data=False)
    if len(list(path.parent.glob(f"{path.name}*"))) > 1:
        raise ValueError(
            f"cannot export the {path.stem}: its weights pass the 1.5 GiB that torch keeps within one ONNX file."
        )
    with _blaming_the_model():
        return OnnxGraph(module, Graph(path), guards)


def _guards(program: torch.export.ExportedProgram, free_dims: Mapping[str, Sequence[int]]) -> list[Guard]:
    """Return each comparison of sizes that the trace made. An ONNX file keeps only the outcome that it saw."""
    placeholders = program.graph.find_nodes(op="placeholder")[-len(free_dims) :]
    dims = []
    symbols = []
    for node, (name, free) in zip(placeholders, free_dims.items(), strict=True):
        for dim in free:
            size = node.meta["val"].shape[dim]
            if isinstance(size, torch.SymInt):
                dims.append((name, dim))
                symbols.append(size)
    if not symbols:
        return []
    environment: Any = symbols[0].node.shape_env
    whole = ast.parse(environment.produce_guards_expression(symbols) or "True", mode="eval").body
    is_conjunction = isinstance(whole, ast.BoolOp) and isinstance(whole.op, ast.And)

    def as_guard(term: ast.expr) -> Guard:
        code = compile(ast.Expression(term), "<guard>", "eval")

        def holds(shapes: Shapes) -> bool:
            try:
                return bool(environment.evaluate_guards_expression(code, [shapes[name][dim] for name, dim in dims]))
            except ArithmeticError:
                return False

        return holds

    return list(map(as_guard, whole.values if is_conjunction else [whole]))  # type: ignore[attr-defined]


@contextlib.contextmanager
def _blaming_the_model() -> Iterator[None]:
    """The exporters raise many types, and wrap a failure of the machine in their own."""
    try:
        yield
    except Exception as error:
        cause: BaseException | None = error
        while cause is not None:
            if isinstance(cause, OSError | MemoryError):
                raise cause from None
            cause = cause.__cause__
        reason = str(error.__cause__ or error).strip().partition("\n")[0][:300]
        raise ValueError(f"ONNX cannot express this model, so it cannot be exported: {reason}") from error


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """The exporters warn of their own inner workings, and print whole graphs when they fail."""
    loggers = {logger: logger.level for logger in map(logging.getLogger, ("torch.onnx", "onnxscript", "onnx_ir"))}
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings(), contextlib.redirect_stderr(io.StringIO()):
            warnings.simplefilter("ignore")
            yield
    finally:
        for logger, level in loggers.items():
            logger.setLevel(level)
