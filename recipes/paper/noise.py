"""Figures 1 and 2: ECDQ and D4 on 40 bottleneck features, against the theory of additive noise."""

import math

import torch
from torch import Tensor

from torch_gibq import GIBProjection, LatticeQuantizerD4, Moments, RateAllocatedECDQ, TaskCodec, allocate_bits
from torch_gibq.recipes.metrics import nmse
from torch_gibq.theory.cca import gib_powers
from torch_gibq.theory.information import task_distortion_bound, task_rate_bound
from torch_gibq.theory.partition import normalized_second_moment
from torch_gibq.theory.readout import predicted_nmse

from .allocation import INPUTS, TARGETS
from .problems import GaussianProblem
from .store import Row
from .study import Study, grid

LATENT_SIZE = 40
LONG_PACKET_SAMPLES = 100
"""Ending a packet on a byte adds 0.4 dB to a single sample's gap. Long packets show the lattice's own."""

_BUDGETS = range(40, 321, 40)
_D4_CELL_VOLUME = 2


def lattices(study: Study) -> list[Row]:
    """Both quantizers at each real budget, allocated by reverse water-filling."""
    problems = study.gaussian_trials(INPUTS, TARGETS, study.settings.trials)
    return study.average(lattice_codec, problems, grid(quantizer=("ecdq", "d4"), budget=study.thin(_BUDGETS)))


@torch.no_grad()
def lattice_codec(problem: GaussianProblem, quantizer: str, budget: int) -> Row:
    beta = problem.largest_beta(LATENT_SIZE)
    eigenvalues = problem.eigenvalues[:LATENT_SIZE]
    kind = LatticeQuantizerD4 if quantizer == "d4" else RateAllocatedECDQ
    layer = kind(LATENT_SIZE, budget, rule="reverse_waterfilling")
    codec = TaskCodec(GIBProjection(INPUTS, LATENT_SIZE, beta=beta), layer, TARGETS).fit(problem.moments).eval()

    test = problem.task.test
    powers = gib_powers(eigenvalues, beta)
    z = codec.projection(test.x)
    decoded, bits = _send(layer, z)
    long_z = z[: len(z) - len(z) % LONG_PACKET_SAMPLES].view(-1, LONG_PACKET_SAMPLES, LATENT_SIZE)
    long_decoded, long_bits = _send(layer, long_z)

    # The bound for the features themselves is that of a task whose target is its input.
    latent = Moments.from_covariances(*[powers.diag()] * 3)
    error = _latent_nmse(decoded - z, powers)
    long_error = _latent_nmse(long_decoded - long_z, powers)
    bound = task_distortion_bound(latent, bits)

    in_lattice = layer.active_features // 4 * 4 if quantizer == "d4" else 0
    noise = layer.step.double().square() / 12
    noise[:in_lattice] *= 12 * normalized_second_moment(4) * math.sqrt(_D4_CELL_VOLUME)
    sdr = torch.zeros_like(powers).index_copy(0, layer.sent, powers[layer.sent] / noise)
    ideal_sdr = 4 ** allocate_bits(eigenvalues, bits, "reverse_waterfilling", variances=powers) - 1
    in_steps = (decoded - z)[:, layer.sent] / layer.step
    second_moment = in_steps[:, :in_lattice].square() / math.sqrt(_D4_CELL_VOLUME) if in_lattice else in_steps.square()
    return {
        "bits": bits,
        "nominal_bits": float(sdr.clamp(min=1).log2().sum()) / 2,
        "active_features": layer.active_features,
        "latent_nmse": error,
        "bound_latent_nmse": bound,
        "equal_bits_latent_nmse": 4 ** (-bits / LATENT_SIZE),
        "gap_db": 10 * math.log10(error / bound),
        "long_packet_bits": long_bits,
        "long_packet_gap_db": 10 * math.log10(long_error / task_distortion_bound(latent, long_bits)),
        "excess_bits_per_feature": (bits - task_rate_bound(latent, error)) / LATENT_SIZE,
        "second_moment": float(second_moment.mean()),
        "nmse": nmse(codec.readout(decoded), test.y),
        "additive_noise_nmse": predicted_nmse(problem.moments, codec.projection.weight, sdr),
        "ideal_quantizer_nmse": predicted_nmse(problem.moments, codec.projection.weight, ideal_sdr),
    }


def _send(layer: RateAllocatedECDQ | LatticeQuantizerD4, z: Tensor) -> tuple[Tensor, float]:
    """Return what one packet for each of ``z`` decodes to, and the bits for each vector of features."""
    counter = torch.arange(len(z))
    packets = layer.compress(z, counter=counter)
    return layer.decompress(packets, z.shape[1:-1], counter=counter), 8 * sum(map(len, packets)) / z.shape[:-1].numel()


def _latent_nmse(error: Tensor, powers: Tensor) -> float:
    return float(error.double().square().mean() / powers.mean())
