"""Training objectives. Each returns a scalar in at least float32, whatever the autocast."""

import math
import warnings
from collections.abc import Callable

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ._plain_checks import check_amount, check_choice
from ._precision import at_least_float32, without_autocast
from ._ranks import has_peers
from .coding.range_coder import ENDING_BITS

__all__ = [
    "BitBudget",
    "gaussian_information",
    "rate_loss",
    "task_nll",
    "vmi_vq_loss",
    "vq_vae_loss",
    "vq_vib_loss",
]


def task_nll(
    prediction: Tensor, target: Tensor, *, likelihood: str = "gaussian", variance: Tensor | float = 1.0
) -> Tensor:
    """``-log p(target | prediction)`` in nats, averaged over samples and target dimensions.

    Minimising it raises a lower bound on the information that the quantized features hold about the target.

    Args:
        prediction: Means for ``"gaussian"``; logits, with classes on dimension 1, for ``"categorical"``.
        target: Real values of the same shape; for ``"categorical"``, class labels or probabilities.
        variance: Of the Gaussian; a number, or a tensor that may be learned.
    """
    check_choice("likelihood", likelihood, ("gaussian", "categorical"))
    prediction = at_least_float32(prediction)
    if likelihood == "categorical":
        target = target.to(prediction.dtype) if target.is_floating_point() else target.long()
        return nn.functional.cross_entropy(prediction, target)
    if prediction.shape != target.shape:
        raise ValueError(
            f"the prediction has shape {tuple(prediction.shape)}, but the target has {tuple(target.shape)}. "
            "For class labels, pass likelihood='categorical'."
        )
    if not isinstance(variance, Tensor) and not variance > 0:
        raise ValueError(f"variance must be positive, but is {variance}.")
    variance = torch.as_tensor(variance, dtype=prediction.dtype, device=prediction.device)
    return 0.5 * ((prediction - target).square() / variance + (2 * math.pi * variance).log()).mean()


def vmi_vq_loss(
    prediction: Tensor,
    target: Tensor,
    quantizer_loss: Tensor,
    *,
    likelihood: str = "gaussian",
    variance: Tensor | float = 1.0,
) -> Tensor:
    """The VMI-VQ objective: :func:`task_nll` plus the codebook and commitment terms in ``quantizer_loss``."""
    return task_nll(prediction, target, likelihood=likelihood, variance=variance) + quantizer_loss


def vq_vae_loss(reconstruction: Tensor, x: Tensor, quantizer_loss: Tensor, *, variance: Tensor | float = 1.0) -> Tensor:
    """The VQ-VAE objective, which is VMI-VQ with the input as its own target."""
    return vmi_vq_loss(reconstruction, x, quantizer_loss, variance=variance)


def vq_vib_loss(
    prediction: Tensor,
    target: Tensor,
    quantizer_loss: Tensor,
    mean: Tensor,
    log_variance: Tensor,
    *,
    beta: float,
    likelihood: str = "gaussian",
    variance: Tensor | float = 1.0,
) -> Tensor:
    """The VQ-VIB objective: ``KL(q(z | x) || N(0, I)) + beta * task_nll + quantizer_loss``.

    The encoder gives ``q`` as ``mean`` and ``log_variance``, and the quantizer's input is drawn from it. The
    divergence is summed over the latent dimensions of a sample.
    """
    check_amount("beta", beta)
    if mean.shape != log_variance.shape:
        raise ValueError(
            f"mean has shape {tuple(mean.shape)}, but log_variance has {tuple(log_variance.shape)}. Expand it."
        )
    mean = at_least_float32(mean)
    log_variance = at_least_float32(log_variance)
    divergence = 0.5 * (mean.square() + log_variance.exp() - 1 - log_variance).sum() / len(mean)
    return divergence + beta * task_nll(prediction, target, likelihood=likelihood, variance=variance) + quantizer_loss


def rate_loss(task_loss: Tensor, bits: Tensor, weight: Tensor | float) -> Tensor:
    """``task_loss + weight * bits.mean()``. :class:`BitBudget` finds the weight for a given budget."""
    return at_least_float32(task_loss) + weight * at_least_float32(bits).mean()


class BitBudget(nn.Module):
    """A task loss plus a price on bits that steers itself, so that packets average ``bits``.

    It returns ``task_loss + weight * (bits.mean() - budget)``, which stays near the task loss. The weight is the
    running size of the task loss per bit, times ``exp`` of a proportional-integral control on the relative
    excess, so it needs no tuning to the scale of the loss. It moves once per call in train mode, unless the
    batch is not finite or ``bits`` has no gradient, as with a fixed-rate quantizer.

    Fit the quantizers for the same budget first: training moves their inputs but not their tables, which set a
    floor on the length. Packets settle within a few percent of the budget, or about two bits if that is more.
    For an exact budget, end with ``calibrate(model, batches, rebudget=True)``.

    Args:
        bits: Mean packet length of a sample.
        distributed: If a process group is running, ranks steer one weight together, so all must make the same
            train-mode calls. Pass ``False`` if they train separate models.

    Example:
        >>> BitBudget(48)(torch.tensor(0.5), torch.tensor([50.0, 54.0])).shape
        torch.Size([])
    """

    _PROPORTIONAL = 16.0
    _INTEGRAL = 0.3
    _LIMIT = 12.0
    _MOST_EXCESS = 0.25
    _EXCESS_SMOOTHING = 0.2
    _SIZE_SMOOTHING = 0.1
    _STEPS_PER_CHECK = 100

    control: Tensor

    def __init__(self, bits: float, *, distributed: bool = True) -> None:
        super().__init__()
        check_amount("bits", bits)
        self.bits = bits
        self.distributed = distributed
        self._steps = 0
        # The running size of the task loss, the running excess, and its integral.
        self.register_buffer("control", torch.zeros(3, dtype=torch.float32))

    @property
    def weight(self) -> Tensor:
        """The present price of a bit."""
        size, excess, integral = self.control
        return size / max(self.bits, 1) * (integral + self._PROPORTIONAL * excess).exp()

    def forward(self, task_loss: Tensor, bits: Tensor) -> Tensor:
        """``bits`` are the ideal code lengths of the samples, as ``quantize`` and ``record`` give them."""
        if task_loss.numel() != 1:
            raise ValueError(
                f"the task loss must be a scalar, but has shape {tuple(task_loss.shape)}. Pass its mean first, "
                "and the bits second."
            )
        if self.training and bits.requires_grad:
            self._steer(task_loss.detach().reshape(()), bits.detach())
            if not torch.compiler.is_compiling():
                self._warn_if_out_of_reach()
        return rate_loss(task_loss, at_least_float32(bits) - self.bits, self.weight)

    def _steer(self, task_loss: Tensor, bits: Tensor) -> None:
        count = bits.new_full((), bits.numel(), dtype=torch.float32)
        loss_sum = torch.where(count > 0, task_loss.float().abs() * count, 0.0)  # NaN on an empty shard.
        sums = torch.stack([loss_sum, bits.float().sum(), count])
        if self.distributed and has_peers():
            dist.all_reduce(sums)
        seen = (sums[:2] / sums[2]).to(self.control.device)
        size, excess, integral = self.control
        now = ((seen[1] + ENDING_BITS) / max(self.bits, 1) - 1).clamp(-self._MOST_EXCESS, self._MOST_EXCESS)
        updated = torch.stack(
            [
                torch.where(size > 0, size.lerp(seen[0], self._SIZE_SMOOTHING), seen[0]),
                excess.lerp(now, self._EXCESS_SMOOTHING),
                (integral + self._INTEGRAL * now).clamp(-self._LIMIT, self._LIMIT),
            ]
        )
        self.control.copy_(torch.where(seen.isfinite().all(), updated, self.control))

    def _warn_if_out_of_reach(self) -> None:
        self._steps += 1  # Reading the control waits for the device, so do it seldom.
        if self._steps % self._STEPS_PER_CHECK == 0 and self.control[2] >= self._LIMIT:
            warnings.warn(
                f"BitBudget cannot get down to {self.bits} bits, and its price now drowns the task loss. Build "
                "and calibrate the quantizers with this budget, and let the layers before them train.",
                stacklevel=2,
            )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "BitBudget":
        def move_only(tensor: Tensor) -> Tensor:  # Half precision would round the control's small steps away.
            converted = fn(tensor)
            return converted if converted.dtype == tensor.dtype else tensor.to(converted.device)

        return super()._apply(move_only, recurse)

    def extra_repr(self) -> str:
        return f"bits={self.bits}"


def gaussian_information(z: Tensor, y: Tensor, *, ridge: float = 1e-4) -> Tensor:
    """Estimate ``I(z; y)`` in bits from a batch, as if the two were jointly Gaussian. Differentiable.

    It is ``(log det R_z + log det R_y - log det R_zy) / 2`` for the correlation matrices ``R``, each plus
    ``ridge`` on its diagonal. Cholesky factors keep the gradient finite at repeated eigenvalues and at
    correlation 1. The estimate is too high unless the batch is far larger than the dimensions.

    Args:
        z: (batch, ...) features.
        y: (batch, ...) real targets, or (batch,) integer class labels.
    """
    if z.dim() == 0 or z.shape[:1] != y.shape[:1] or len(z) < 2:
        raise ValueError(f"z and y need the same batch of at least 2, but have {tuple(z.shape)} and {tuple(y.shape)}.")
    if not ridge > 0:
        raise ValueError(f"ridge must be positive, but is {ridge}.")
    if not y.is_floating_point() and y.dim() == 1:
        y = nn.functional.one_hot(y.long())
    if z.is_mps:  # It has neither float64 nor, in older versions, a Cholesky factorization.
        return gaussian_information(z.cpu(), y.cpu(), ridge=ridge).to(z.device)
    dtype = torch.float64
    width = z[0].numel()
    with without_autocast(z):
        joint = torch.cat([z.reshape(len(z), -1).to(dtype), y.reshape(len(y), -1).to(dtype)], 1)
        joint = joint - joint.mean(0)
        joint = joint / joint.square().sum(0).clamp(min=1e-30).sqrt()
        correlation = joint.T @ joint + ridge * torch.eye(joint.shape[1], dtype=dtype, device=z.device)
        # The joint factor's lower block is that of y given z.
        given_z = torch.linalg.cholesky_ex(correlation).L.diagonal()[width:]
        alone = torch.linalg.cholesky_ex(correlation[width:, width:]).L.diagonal()
        return (alone / given_z).log2().sum().to(at_least_float32(z).dtype)
