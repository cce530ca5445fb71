"""Entropy-coded quantization on the D4 lattice."""

from torch_gibq.coding.grids import D4Grid, Grid

from .entropy_coded import EntropyCodedQuantizer


class LatticeQuantizerD4(EntropyCodedQuantizer):
    """Quantizes blocks of four features to the nearest point of D4, whose cells are rounder than cubes.

    This saves up to 0.06 bit a feature over :class:`RateAllocatedECDQ` at the same error. The sent features
    form blocks in order of their rates, each axis scaled by its own step; up to three left over are rounded
    singly. A block's sum is even, so its last coordinate is sent halved, which is how the gain reaches the bytes.

    The dither is uniform over one period of the lattice. Modulo the lattice that is the Voronoi cell, over
    which the error is therefore uniform.

    Args:
        num_features: Size of the input along ``dim``; any number.
        bits, cap, rule, dither, seed, checksum, dim: As for :class:`RateAllocatedECDQ`.

    Example:
        >>> import torch
        >>> z = torch.randn(4000, 10)
        >>> LatticeQuantizerD4(10, bits=32).fit(z)(z).shape
        torch.Size([4000, 10])
    """

    name = "d4"

    @property
    def grid(self) -> Grid:
        return D4Grid()
