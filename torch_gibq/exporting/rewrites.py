"""Replaces, while a model is traced, the operations that a graph cannot hold or that onnxruntime runs badly."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad, pixel_shuffle
from torch.overrides import TorchFunctionMode


class _Axis(NamedTuple):
    """The zeros to add at both ends, and how many outputs are then too many."""

    around_kernel: tuple[int, int]
    around_input: tuple[int, int]
    surplus: int


class Rewrites(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # A masked convolution writes to its ``weight.data`` in each call, and has done so before the trace.
        if getattr(func, "__self__", None) is Tensor.data and isinstance(args[0], nn.Parameter):
            return args[0].detach() if func.__name__ == "__get__" else None
        if func is torch.conv_transpose2d and not kwargs and _is_plain_upsampling(*args):
            return subpixel_convolution(*args[:6])
        return func(*args, **(kwargs or {}))


def subpixel_convolution(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    strides: Sequence[int],
    padding: Sequence[int],
    output_padding: Sequence[int],
) -> Tensor:
    """Return a transposed convolution, as a plain one that gives each place within a stride its own channels.

    For a transposed one, onnxruntime keeps a copy of the output for each weight of the kernel.
    """
    stride = strides[0]
    rows, columns = map(_axis, weight.shape[2:], strides, padding, output_padding)
    whole = pad(weight, (*columns.around_kernel, *rows.around_kernel))
    phases = rearrange(whole, "source target (i a) (j b) -> (target a b) source i j", a=stride, b=stride).flip(2, 3)
    biases = None if bias is None else bias[:, None].expand(-1, stride**2).flatten()
    output = pixel_shuffle(conv2d(pad(x, (*columns.around_input, *rows.around_input)), phases, biases), stride)
    return pad(output, (0, -columns.surplus, 0, -rows.surplus)) if rows.surplus or columns.surplus else output


def _axis(kernel: int, stride: int, padding: int, output_padding: int) -> _Axis:
    lead = -padding % stride  # With it, the padding is whole strides.
    taps = math.ceil((lead + kernel) / stride)
    skipped = (lead + padding) // stride
    last_outputs = kernel - 2 * padding + output_padding
    around_input = (taps - 1 - skipped, math.ceil(last_outputs / stride) - 1 + skipped)
    return _Axis((lead, stride * taps - lead - kernel), around_input, -last_outputs % stride)


def _is_plain_upsampling(x: Tensor, weight: Tensor, bias: Tensor | None = None, *options: Any) -> bool:
    """The options are those that ``nn.ConvTranspose2d`` passes."""
    if len(options) != 5:
        return False
    *pairs, groups, dilation = options
    are_pairs = all(isinstance(each, tuple) and len(each) == 2 for each in pairs)
    return are_pairs and pairs[0][0] == pairs[0][1] > 1 and groups == 1 and dilation == (1, 1) and x.dim() == 4
