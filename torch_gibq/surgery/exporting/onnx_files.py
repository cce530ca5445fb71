"""Writes a module as an ONNX file, and checks the file against the module."""

import contextlib
import io
import logging
import warnings
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from torch_gibq.runtime.sessions import import_onnxruntime

_TOLERANCE = 2e-3


def write_graph(module: nn.Module, inputs: Mapping[str, Tensor], sequences: Collection[str], path: Path) -> None:
    """The batch stays free, and so does dimension 1 of the inputs that ``sequences`` names."""
    onnxruntime = import_onnxruntime()
    free = torch.export.Dim.AUTO
    sizes = tuple({0: free, 1: free} if name in sequences else {0: free} for name in inputs)
    try:
        with _quietly():
            program = torch.export.export(module, tuple(inputs.values()), dynamic_shapes=(sizes,), strict=False)
            graph = torch.onnx.export(program, input_names=list(inputs), dynamo=True, verbose=False)
            assert graph is not None
            for node in graph.model.graph:
                node.metadata_props.clear()  # They hold stack traces, and with them the paths of this machine.
            graph.save(path, external_data=False)
            session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    except Exception as error:  # The exporters raise many types.
        cause = str(error.__cause__ or error).strip().partition("\n")[0][:300]
        raise ValueError(f"ONNX cannot express this model, so it cannot be exported: {cause}") from error
    if len(list(path.parent.glob(f"{path.name}*"))) > 1:
        raise ValueError(f"cannot export the {path.stem}: its weights pass the 2 GB that an ONNX file holds.")

    # Other sizes, and a batch in another order, show whatever the trace took for a constant.
    shorter = {name: (x[1:, :-1] if name in sequences else x[1:]).flip(0).contiguous() for name, x in inputs.items()}
    for trial in (inputs, shorter, {name: x[:1] for name, x in inputs.items()}):
        expected = module(*(tensor.clone() for tensor in trial.values()))
        try:
            actual = session.run(None, {each.name: trial[each.name].numpy() for each in session.get_inputs()})
        except Exception as error:
            raise ValueError(
                f"cannot export the {path.stem}: the model's code fixes its batch or length. {error}"
            ) from error
        if not all(map(_agree, actual, [expected] if isinstance(expected, Tensor) else expected)):
            raise ValueError(f"cannot export the {path.stem}: its graph does not repeat what the model computes.")


def _agree(actual: np.ndarray, expected: Tensor) -> bool:
    values = expected.double().numpy()
    tolerance = _TOLERANCE * abs(values[np.isfinite(values)]).max(initial=0)
    return actual.shape == values.shape and np.allclose(actual, values, rtol=0, atol=tolerance, equal_nan=True)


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
