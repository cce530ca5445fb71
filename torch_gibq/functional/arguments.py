"""Checks the arguments of a quantizer's calls, and brings them into the form that its code takes."""

import math

import torch
from torch import Tensor

from torch_gibq._plain_checks import check_amount
from torch_gibq._precision import at_least_float32
from torch_gibq._tensors import holds_values
from torch_gibq.coding.codes.conditional import Prediction
from torch_gibq.coding.request import Counter, Request

_LARGEST_WEIGHT = 1e6


def read_request(
    samples: int,
    shape: tuple[int, ...],
    features: int,
    dim: int,
    mask: Tensor | None,
    counter: Counter,
    device: torch.device,
) -> Request:
    """Describe a call whose positions have ``shape`` and whose features lie on ``dim``."""
    positions = math.prod(shape)
    if mask is not None:
        given = torch.as_tensor(mask, device=device)
        mask = given.movedim(dim, -1) if given.dim() == len(shape) + 2 else given[..., None]
        if not torch.jit.is_tracing() and mask.shape not in ((samples, *shape, 1), (samples, *shape, features)):
            raise ValueError(f"the mask must have shape {(samples, *shape)}, but has {tuple(given.shape)}.")
        mask = mask.reshape(samples, positions, mask.shape[-1]).bool()
    return Request(samples, positions, mask, _read_counter(counter, samples, device), shape=shape)


def read_prediction(
    latent: Tensor, scales: Tensor, means: Tensor | None, weights: Tensor | None, step: Tensor | float
) -> Prediction:
    """Describe a call for a tensor like ``latent``. ``step`` is that of the grid."""
    if not isinstance(latent, Tensor) or latent.dim() < 2 or not latent.is_floating_point():
        raise ValueError(f"y must be a batch of floats with at least 2 dimensions, but is {latent!r:.60}.")
    scales = _expanded("scales", scales, latent)
    # A zero without dimensions would leave a latent in half precision.
    means = scales.new_zeros(1) if means is None else _expanded("means", means, latent)
    if isinstance(step, Tensor):
        step = _expanded("step", step, latent)
    if weights is not None:
        weights = _read_weights(weights, latent)
    return Prediction(means, step, (scales / step).float(), weights)


def read_step(step: Tensor | float) -> Tensor | float:
    """Return a step in at least float32, if it is positive and finite."""
    if not isinstance(step, Tensor):
        check_amount("step", step)
        _check_steps(step, step)
        return step
    if holds_values(step) and step.numel():
        _check_steps(*map(float, step.detach().aminmax()))
    return at_least_float32(step)


def latent_like(samples: int, scales: Tensor, means: Tensor | None) -> Tensor:
    """Return a tensor of the latent's shape and dtype, as a receiver must work them out."""
    given = [scales] if means is None else [scales, means]
    if not all(isinstance(tensor, Tensor) for tensor in given) or max(tensor.dim() for tensor in given) < 2:
        raise ValueError("scales and means must be tensors that show the latent's shape, with the batch first.")
    try:
        like = torch.broadcast_tensors(*given)[-1]
        like = like.expand(samples, *like.shape[1:])
    except RuntimeError:
        shapes = " and ".join(str(tuple(tensor.shape)) for tensor in given)
        raise ValueError(f"got {samples} packets, but scales and means of shape {shapes}.") from None
    return like if like.is_floating_point() else like.float()


def _read_counter(counter: Counter, samples: int, device: torch.device) -> Tensor | int:
    if isinstance(counter, int) and -(1 << 63) <= counter < 1 << 63:
        return counter
    try:
        counters = torch.as_tensor(counter, device=device).flatten()
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"counter must hold 64-bit integers, but is {counter!r:.60}.") from error
    if counters.shape[0] not in (1, samples) or (counters.is_floating_point() and samples):
        raise ValueError(f"counter must be one integer or {samples}, but is {len(counters)} of {counters.dtype}.")
    return counters.long()[:, None, None]


def _read_weights(weights: Tensor, latent: Tensor) -> Tensor:
    expanded = _expanded("weights", weights, latent).float()
    if holds_values(weights) and not ((weights >= 0) & weights.isfinite()).all():
        raise ValueError("weights must be finite and not negative.")
    return expanded.clamp(max=_LARGEST_WEIGHT)


def _check_steps(least: float, most: float) -> None:
    if not 0 < least <= most < math.inf:
        raise ValueError(f"step must be positive and finite, but reaches {least:g} and {most:g}.")


def _expanded(name: str, tensor: Tensor, like: Tensor) -> Tensor:
    if not isinstance(tensor, Tensor):
        raise ValueError(f"{name} must be a tensor, but is a {type(tensor).__name__}.")
    if not torch.jit.is_tracing():
        sizes = zip(reversed(tensor.shape), reversed(like.shape), strict=False)
        if tensor.dim() > like.dim() or any(own != 1 and own != wanted for own, wanted in sizes):
            raise ValueError(
                f"{name} has shape {tuple(tensor.shape)}, which does not broadcast to {tuple(like.shape)}."
            )
    return at_least_float32(tensor).expand(like.shape)
