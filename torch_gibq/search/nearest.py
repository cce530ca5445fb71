"""Exact nearest-code search."""

import torch
from torch import Tensor

from torch_gibq._precision import without_autocast
from torch_gibq._tensors import runs_compiled

# The torch path scores this many (vector, code) pairs at a time.
_PAIRS_PER_CHUNK_CPU = 1 << 19
_PAIRS_PER_CHUNK_ACCELERATOR = 1 << 24


def nearest_code(vectors: Tensor, codebook: Tensor) -> Tensor:
    """Return the index of the code nearest to each vector, ``argmin_k ||vector - codebook[k]||``.

    The search is exhaustive and as exact as float64 arithmetic (float32 on MPS, which has no float64),
    whatever the input's precision and under autocast. The lowest index wins a tie. A code that holds
    NaN or inf is passed over, and a vector that does gets an arbitrary valid index. Working memory does
    not grow with the number of vectors, except inside a traced or compiled graph, which scores them all
    at once.

    Args:
        vectors: Shape ``[..., width]``.
        codebook: Shape ``[num_codes, width]``, on the same device.

    Returns:
        ``torch.long`` indices of shape ``[...]``. No gradient passes.

    Raises:
        ValueError: If the shapes or devices do not match, or the codebook is empty.
        TypeError: If an argument is not a real tensor.

    Example:
        >>> nearest_code(torch.tensor([[0.9, 1.2], [0.1, 0.0]]), torch.tensor([[0.0, 0.0], [1.0, 1.0]]))
        tensor([1, 0])
    """
    _check_arguments(vectors, codebook)
    rows = vectors.detach().reshape(-1, codebook.shape[1])
    search = _search_compiled if runs_compiled(vectors) and runs_compiled(codebook) else _search_torch
    return search(rows, codebook.detach()).reshape(vectors.shape[:-1])


def _check_arguments(vectors: Tensor, codebook: Tensor) -> None:
    for name, value in (("vectors", vectors), ("codebook", codebook)):
        if not isinstance(value, Tensor):
            raise TypeError(f"{name} must be a tensor, got {type(value).__name__}; use torch.as_tensor.")
        if value.is_complex():
            raise TypeError(f"{name} must be real, got {value.dtype}; use torch.view_as_real.")
    if torch.jit.is_tracing():  # Sizes are tensors there, and comparing them warns.
        return
    if codebook.ndim != 2 or codebook.numel() == 0:
        raise ValueError(f"codebook must have shape [num_codes, width], both at least 1, got {list(codebook.shape)}.")
    if vectors.ndim == 0 or vectors.shape[-1] != codebook.shape[1]:
        raise ValueError(
            f"vectors must have shape [..., {codebook.shape[1]}] to match a codebook of shape "
            f"{list(codebook.shape)}, got {list(vectors.shape)}; move the features to the last dimension."
        )
    if vectors.device != codebook.device:
        raise ValueError(f"vectors are on {vectors.device} and the codebook is on {codebook.device}; move one of them.")


def _search_compiled(rows: Tensor, codebook: Tensor) -> Tensor:
    from torch_gibq.search import nearest_kernels

    fits_float32 = all(each.is_floating_point() and each.element_size() <= 4 for each in (rows, codebook))
    dtype = torch.float32 if fits_float32 else torch.float64
    arrays = (each.to(dtype).contiguous().numpy(force=True) for each in (rows, codebook))
    return torch.from_numpy(nearest_kernels.search(*arrays))


def _search_torch(rows: Tensor, codebook: Tensor) -> Tensor:
    """Minimise ``|c|^2 / 2 - x.c`` with matrix products, on any device and under any tracer."""
    # The expansion cancels badly in float32. Autocast and TF32 also leave float64 alone.
    codes = codebook.to(torch.float32 if rows.device.type == "mps" else torch.float64)
    usable = codes.isfinite().all(dim=1)
    codes = codes.masked_fill(~usable[:, None], 0)
    # Measuring from a code removes a shared offset and, unlike the mean, keeps exact ties exact.
    origin = codes[:1]
    codes = codes - origin
    half_norms = (codes.square().sum(dim=1) / 2).masked_fill(~usable, torch.inf)

    def search(chunk: Tensor) -> Tensor:
        return torch.addmm(half_norms, origin - chunk.to(codes.dtype), codes.T).argmin(dim=1)

    if torch.compiler.is_compiling() or torch.jit.is_tracing() or rows.is_meta:
        return search(rows)
    pairs = _PAIRS_PER_CHUNK_CPU if rows.is_cpu else _PAIRS_PER_CHUNK_ACCELERATOR
    step = max(16, pairs // max(codes.shape))
    # Filled in place: small results kept between large temporaries would fragment the heap.
    indices = rows.new_empty(len(rows), dtype=torch.long)
    with without_autocast(rows):
        for start in range(0, len(rows), step):
            indices[start : start + step] = search(rows[start : start + step])
    return indices
