"""Codebook fitting by k-means."""

import torch
from torch import Tensor

from torch_gibq.search.nearest import nearest_code


def kmeans(vectors: Tensor, num_codes: int, *, iterations: int = 20, seed: int = 0) -> Tensor:
    """Return a float32 codebook ``[num_codes, width]`` fitted to ``vectors`` ``[count, width]``."""
    if len(vectors) < num_codes:
        raise ValueError(f"Cannot fit {num_codes} codes to {len(vectors)} vectors.")
    points = vectors.detach().float().cpu()
    distinct = points.unique(dim=0)
    if len(distinct) < num_codes:
        raise ValueError(f"Cannot fit {num_codes} codes to {len(distinct)} distinct vectors.")
    generator = torch.Generator().manual_seed(seed)
    codes = distinct[torch.randperm(len(distinct), generator=generator)[:num_codes]]
    for _ in range(iterations):
        labels = nearest_code(points, codes)
        counts = labels.bincount(minlength=num_codes)[:, None]
        sums = torch.zeros_like(codes, dtype=torch.float64).index_add_(0, labels, points.double())
        codes = torch.where(counts > 0, (sums / counts).float(), codes)
    return codes.to(vectors.device)
