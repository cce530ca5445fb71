"""One call from a split model or a codec to a folder that runs without torch."""

import importlib.util
import os
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torch_gibq._files import ONNX_GRAPH, SAFETENSORS, writing_folder
from torch_gibq._tensors import cpu_by_default
from torch_gibq.codecs.codec import LatentCodec
from torch_gibq.layers.codec import TaskCodec
from torch_gibq.running.models import copy_model, dtype_of, unwrap
from torch_gibq.runtime.folder import CODER_FILE

from .file_codec import FileCodecWriter
from .split_model import SplitModelWriter
from .task_codec import TaskCodecWriter


@torch.inference_mode(False)
def export(model: nn.Module, folder: str | os.PathLike[str], example: Any = None, *, max_growth: float = 64) -> None:
    """Write a model with a bottleneck, a :class:`LatentCodec` or a :class:`TaskCodec` for ``torch_gibq.runtime``.

    The networks become ONNX graphs in float32. Each is run and compared with the model, at several sizes, before
    anything in ``folder`` changes. A codec takes inputs of any size. For a split model, the batch, the number of tokens
    and the sides of a convolutional model's input stay free. If its code branches on those, a warning names the sizes
    that the runtime takes.

    Args:
        example: For a split model, one batch, as for ``insert``. A codec needs none.
        max_growth: As for ``split``.

    Raises:
        ValueError: If the runtime does not serve this model, with the cause.
        OSError: If the files cannot be written, or would replace files of another kind. The folder stays as it was.
    """
    model = unwrap(model)
    folder = Path(folder)
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"cannot export to {folder}, which is a file. Name a folder.")
    with cpu_by_default(), torch.no_grad():
        writer = _writer_for(model, example, max_growth)
        # The tables, which vouch for the graphs, take their place last.
        files = {**dict.fromkeys(writer.graph_files, ONNX_GRAPH), CODER_FILE: SAFETENSORS}
        with writing_folder(folder, files) as scratch:
            writer.write(scratch)


def _writer_for(model: nn.Module, example: Any, max_growth: float) -> Any:
    if isinstance(model, TaskCodec):
        return TaskCodecWriter(model)
    for package in ("onnx", "onnxscript", "onnxruntime"):
        if not importlib.util.find_spec(package):
            raise ImportError(f"gibq.export needs {package}. Run: pip install 'torch_gibq[onnx]'")
    if dtype_of(model) != torch.float32 or not all(weight.is_cpu for weight in model.parameters()):
        model = copy_model(model).to("cpu", torch.float32)
    return FileCodecWriter(model) if isinstance(model, LatentCodec) else SplitModelWriter(model, example, max_growth)
