"""The paper's three-layer encoder, a quantizer and a decoder, and the settings that describe them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, get_args

import torch
from torch import Tensor, nn

from torch_gibq import VMIVQ, Quantizer
from torch_gibq._plain_checks import check_amount, check_choice, check_count
from torch_gibq.layers.codebook import MAX_BITS_PER_BLOCK
from torch_gibq.layers.quantizer import AUTO, QUANTIZERS, quantizer_named

if TYPE_CHECKING:
    QuantizerName = str
else:  # The command line lists the members of a literal type.
    QuantizerName = Literal[(*QUANTIZERS, AUTO)]
Objective = Literal["vmi_vq", "vq_vib", "vq_vae"]
Schedule = Literal["cosine", "constant"]

_BITS_PER_BLOCK = 8
_FEATURES_PER_BLOCK = 3
_RELU_GAIN = math.sqrt(2)


@dataclass(frozen=True, kw_only=True)
class NetworkSettings:
    """The network and how it is trained.

    Args:
        width: The size of the two hidden layers in the encoder, and in the decoder.
        latent_features: Size of the encoder's output; by default three to a block.
        num_blocks: How many indices share the bits of block_vq and vmivq; by default one to a byte.
        objective: vmi_vq trains on the task; vq_vib adds a Gaussian bottleneck; vq_vae trains the encoder to
            reconstruct the input, and only the decoder on the task.
        commitment: Weight of the term that keeps the encoder near the codes of vmivq.
        beta: Weight of the task against the divergence in vq_vib.
        cca_init: Start the first layer from the canonical directions of the data.
        batch_size: Samples to a step, on each device.
        learning_rate: The learning rate of Adam.
        codebook_learning_rate: The learning rate of the codes of vmivq, which is the same by default. A higher
            one lets them keep up with the encoder.
        schedule: cosine warms up and then decays to zero.
        validation_share: The share of the training samples, but at most 4,096, on which each epoch is judged. The best
            is kept, and training stops once it overfits. With 0, the last epoch is kept.
    """

    width: int = 256
    latent_features: int | None = None
    num_blocks: int | None = None
    objective: Objective = "vmi_vq"
    commitment: float = 0.25
    beta: float = 500.0
    cca_init: bool = False
    batch_size: int = 512
    learning_rate: float = 6e-3
    codebook_learning_rate: float | None = None
    schedule: Schedule = "cosine"
    validation_share: float = 0.1

    def __post_init__(self) -> None:
        for name in ("width", "latent_features", "num_blocks", "batch_size"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        for name in ("commitment", "beta", "learning_rate", "codebook_learning_rate"):
            if getattr(self, name) is not None:
                check_amount(name, getattr(self, name))
        check_choice("objective", self.objective, get_args(Objective))
        check_choice("schedule", self.schedule, get_args(Schedule))
        if not 0 <= self.validation_share <= 0.5:
            raise ValueError(f"validation_share must lie from 0 to 0.5, but is {self.validation_share}.")

    def layout(self, bits: float) -> tuple[int, int]:
        """The numbers of latent features and of blocks at this budget."""
        check_amount("bits", bits)
        blocks = self.num_blocks or max(1, math.ceil(bits / _BITS_PER_BLOCK))
        return self.latent_features or _FEATURES_PER_BLOCK * blocks, blocks


def make_quantizer(name: str, bits: float, settings: NetworkSettings) -> Quantizer:
    """The quantizer of that name for the encoder's output. Blocks get equal, whole numbers of bits."""
    kind: Any = quantizer_named(name)
    features, blocks = settings.layout(bits)
    if not kind.is_fixed_rate:
        return kind(features, bits, rule="mse")
    bits_per_block = int(bits // blocks)
    if not 1 <= bits_per_block <= MAX_BITS_PER_BLOCK:
        raise ValueError(
            f"{bits:g} bits give each of {blocks} blocks {bits_per_block}, but a block takes 1 to "
            f"{MAX_BITS_PER_BLOCK}. Change bits or num_blocks."
        )
    return kind(features, blocks, bits_per_block, **({"commitment": settings.commitment} if kind is VMIVQ else {}))


def three_layers(in_features: int, width: int, out_features: int, *, output_gain: float = 1.0) -> nn.Sequential:
    """A perceptron with two hidden ReLU layers, whose output starts at ``output_gain`` times its input's scale.

    torch's default start shrinks the signal at each layer. A quantizer fitted to so small a latent is outgrown
    within a few steps, and the price on bits then flattens features that the task needs.
    """
    layers = nn.Linear(in_features, width), nn.Linear(width, width), nn.Linear(width, out_features)
    for layer, gain in zip(layers, (_RELU_GAIN, _RELU_GAIN, output_gain), strict=True):
        nn.init.normal_(layer.weight, std=gain / math.sqrt(layer.in_features))
        nn.init.zeros_(layer.bias)
    return nn.Sequential(layers[0], nn.ReLU(), layers[1], nn.ReLU(), layers[2])


class Standardize(nn.Module):
    """Centres vectors and gives them unit mean variance. A single scale keeps the error's shape."""

    mean: Tensor
    scale: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(features))
        self.register_buffer("scale", torch.ones(()))

    def fit(self, samples: Tensor) -> None:
        variance, mean = torch.var_mean(samples, dim=0, correction=0)
        self.mean.copy_(mean)
        self.scale.fill_(float(variance.mean().sqrt()) or 1.0)

    def forward(self, samples: Tensor) -> Tensor:
        return (samples - self.mean) / self.scale

    def invert(self, standardized: Tensor) -> Tensor:
        return standardized * self.scale + self.mean


class TaskNetwork(nn.Module):
    """``x -> encoder -> quantizer -> decoder -> estimate of y``, in the data's own units at both ends."""

    def __init__(
        self,
        in_features: int,
        out_features: int,
        quantizer: Quantizer | None,
        *,
        latent_features: int,
        width: int,
    ) -> None:
        super().__init__()
        self.latent_features = latent_features
        self.inputs = Standardize(in_features)
        self.targets = Standardize(out_features)
        self.encoder = three_layers(in_features, width, latent_features)
        self.quantizer = quantizer
        self.decoder = three_layers(latent_features, width, out_features, output_gain=0.0)  # Starts at the mean.

    def forward(self, x: Tensor) -> Tensor:
        z = self.encoder(self.inputs(x))
        return self.targets.invert(self.decoder(z if self.quantizer is None else self.quantizer(z)))

    @torch.no_grad()
    def compress(self, x: Tensor, *, counter: Tensor | int = 0) -> list[bytes]:
        """One packet per sample."""
        return self._quantizer().compress(self.encoder(self.inputs(x)), counter=counter)

    @torch.no_grad()
    def decompress(self, packets: Sequence[bytes], *, counter: Tensor | int = 0) -> Tensor:
        """The estimates of the targets."""
        return self.targets.invert(self.decoder(self._quantizer().decompress(packets, counter=counter)))

    def _quantizer(self) -> Quantizer:
        if self.quantizer is None:
            raise ValueError("the unquantized network has no packets. Call it instead.")
        return self.quantizer
