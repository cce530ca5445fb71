"""Small layers and data that many tests share. Every layer here maps 8 features to 8 values."""

import copy
import dataclasses
import functools
import math
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torch_gibq as gibq
from torch_gibq.coding.context.predictor import Weights, exact_weights

FEATURES = 8
BITS = 24

_VARIABLE_RATE = {
    "ecdq": gibq.RateAllocatedECDQ,
    "ecdq_centroids": functools.partial(gibq.RateAllocatedECDQ, dither=False),
    "d4": gibq.LatticeQuantizerD4,
    "d4_centroids": functools.partial(gibq.LatticeQuantizerD4, dither=False),
    "trellis": gibq.TrellisQuantizer,
}
_CAPPED = {f"{name}_capped": functools.partial(_VARIABLE_RATE[name], cap=True) for name in ("ecdq", "d4", "trellis")}
_FIXED_RATE = {
    "block_vq": gibq.BlockVQ,
    "block_vq_own": functools.partial(gibq.BlockVQ, shared_codebook=False),
    "vmivq": gibq.VMIVQ,
}
_CONTEXTUAL = {
    "context": gibq.ContextQuantizer,
    "context_priced": functools.partial(gibq.ContextQuantizer, states=1),
    "context_rounding": functools.partial(gibq.ContextQuantizer, states=0),
}
VARIABLE_RATE, FIXED_RATE = tuple(_VARIABLE_RATE), tuple(_FIXED_RATE)
CAPPED = tuple(_CAPPED)
CONTEXTUAL = tuple(_CONTEXTUAL)
DITHERED = ("ecdq", "d4")
QUANTIZERS = (*VARIABLE_RATE, *FIXED_RATE)
LAYERS = (*QUANTIZERS, "projection", "codec")


def each(names):
    """Run a test once for each kind of layer, which it gets as `name`."""
    return pytest.mark.parametrize("name", names)


def build(name, features=FEATURES, bits=BITS, *, targets=FEATURES, **options):
    """A new layer. With a context or a fixed rate, `bits` counts one position. Blocks hold two features if they can."""
    if name in _CONTEXTUAL:
        return _CONTEXTUAL[name](features, bits, **options)
    if name in _VARIABLE_RATE | _CAPPED:
        return (_VARIABLE_RATE | _CAPPED)[name](features, bits, **options)
    if name in _FIXED_RATE:
        blocks = features if features % 2 else features // 2
        payload = bits - 32 * options.get("checksum", False)
        return _FIXED_RATE[name](features, blocks, payload // blocks, **options)
    place = {key: value for key, value in options.items() if key in ("dim", "device")}
    projection = gibq.GIBProjection(features, features, **place)
    if name == "projection":
        return projection
    return gibq.TaskCodec(projection, build("ecdq", features, bits, **options), targets)


def task(samples=3000, *, seed=0):
    """Gaussian features of unequal scale and mean, and a noisy rotation of them as the target."""
    noise = torch.randn(2, samples, FEATURES, generator=torch.Generator().manual_seed(seed))
    mixing = torch.linalg.qr(torch.randn(FEATURES, FEATURES, generator=torch.Generator().manual_seed(99))).Q
    x = noise[0] * torch.linspace(2, 0.7, FEATURES) + torch.linspace(-1, 1, FEATURES)
    return x, x @ mixing + 0.3 * noise[1]


def held_out(*shape):
    """Inputs of shape (*shape, FEATURES) that no layer was fitted on."""
    return task(torch.Size(shape).numel(), seed=1)[0].view(*shape, FEATURES)


CORRELATION = 0.9


def markov(samples, *shape, features=FEATURES, seed=0):
    """A Gauss-Markov process of unit variance along each position dimension, with independent features last."""
    z = torch.randn(samples, *shape, features, generator=torch.Generator().manual_seed(seed))
    for dim in range(1, z.dim() - 1):
        lines = z.movedim(dim, 0)
        for index in range(1, len(lines)):
            lines[index] = CORRELATION * lines[index - 1] + math.sqrt(1 - CORRELATION**2) * lines[index]
    return z


def sequences(samples=32, length=64, *, seed=0):
    """Features with the scales and means of `task()`, whose neighbours are alike."""
    return markov(samples, length, seed=seed) * torch.linspace(2, 0.7, FEATURES) + torch.linspace(-1, 1, FEATURES)


def fitted(name, bits=BITS, **options):
    """The caller's own copy of a layer in eval mode, fitted on `task()` or, with a context, on `sequences()`."""
    return copy.deepcopy(_fitted(name, bits, **options))


@functools.cache
def _fitted(name, bits, **options):
    with torch.random.fork_rng([]):
        data = [sequences()] if name in CONTEXTUAL else task()
        return build(name, bits=bits, **options).fit(*data).eval()


def with_random_network(layer):
    """Give a fitted context layer a network and three groups of channels, which would take long to fit."""
    random = torch.Generator().manual_seed(0)
    weights = Weights(*(each + 0.02 * torch.randn(each.shape, generator=random) for each in layer.code.weights))
    changes = {"weights": exact_weights(weights), "has_network": True, "group_edges": (0, 1, 3, FEATURES)}
    return layer.take_code(dataclasses.replace(layer.code, **changes))


def mean_bits(packets):
    return 8 * sum(map(len, packets)) / len(packets)


def nmse(estimate, target):
    error = (estimate.detach().double() - target.double()).square().sum()
    return float(error / (target.double() - target.double().mean(0)).square().sum())


def snapshot(module):
    return {key: value.clone() for key, value in module.state_dict().items()}


def has_state(module, state):
    own = module.state_dict()
    return own.keys() == state.keys() and all(torch.equal(own[key], state[key]) for key in own)


def run_python(*arguments, **environment):
    """Run a new interpreter that can import this module, and return what it printed."""
    paths = [str(Path(__file__).parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    result = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env={**os.environ, "PYTHONPATH": os.pathsep.join(paths), **environment},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stderr[-4000:]
    return result.stdout
