"""Feeds damaged packets and checkpoints to every quantizer, and fails on anything but a documented refusal.

For a longer run than the tests make:

    NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(mktemp -d) PYTHONPATH=tests python tests/layers/fuzz.py 5000
"""

import json
import random
import sys
from collections import Counter

import torch
from support import (
    BITS,
    CAPPED,
    CONTEXTUAL,
    QUANTIZERS,
    build,
    fitted,
    has_state,
    held_out,
    snapshot,
    with_random_network,
)

import torch_gibq as gibq

NUMBERS = (0, 1, -1, 2, 3, 4, 8, 9, 16, 17, 255, 256, 2**24, 2**31 - 1, 2**63 - 1, -(2**63))
REALS = (0.0, -1.0, 1e-45, 1e-30, 1e30, 3e38, -3e38, float("inf"), float("nan"))
SETTINGS = (*NUMBERS, *REALS, 10**400, None, True, False, "", "mi", "nominal", "random", [], [1], {})
DTYPES = (torch.bool, torch.uint8, torch.int32, torch.int64, torch.half, torch.double, torch.complex64)


CONDITIONAL = {"conditional": 32, "conditional_rounding": 1}


def new_layer(name):
    return gibq.ConditionalQuantizer(CONDITIONAL[name]) if name in CONDITIONAL else build(name)


def sender(name):
    if name in CONDITIONAL:
        return new_layer(name)
    layer = fitted(name, 96 if name in CAPPED else BITS)
    return with_random_network(layer) if name == "context" else layer


def scales_for(*shape):
    return torch.logspace(-2, 3, 8).expand(*shape, 8)


def sender_arguments(layer, z):
    return (z, scales_for(*z.shape[:-1])) if layer.takes_scales else (z,)


def decompress(layer, packets, shape, mask=None, counter=0):
    if layer.takes_scales:
        return layer.decompress(packets, scales_for(len(packets), *shape))
    return layer.decompress(packets, shape, mask, counter=counter)


def damage_bytes(data, dice):
    place = dice.randrange(len(data) + 1)
    filler = dice.choice([dice.randbytes(60), b"\xff" * 60, bytes(60)])[: dice.choice([1, 1, 2, 7, 60])]
    return dice.choice([data[:place], data[:place] + filler, data[:place] + filler + data[place + 1 :], filler])


def damage_header(header, dice):
    text = bytes(header.byte().tolist())
    values = json.loads(text)
    values[dice.choice([*values, "other"])] = dice.choice(SETTINGS)
    text = damage_bytes(text, dice) if dice.random() < 0.2 else json.dumps(values).encode()
    return torch.tensor(list(text), dtype=dice.choice([torch.float32] * 5 + [torch.uint8]))


def damage_tensor(tensor, dice):
    kind = dice.randrange(6)
    if kind == 0:
        return dice.choice([tensor.to(dice.choice(DTYPES)), tensor[None], tensor.flatten(), None])
    if kind == 1 and tensor.dim():
        dim = dice.randrange(tensor.dim())
        cut = tensor.narrow(dim, 0, dice.randrange(tensor.shape[dim] + 1))
        return dice.choice([cut, torch.cat([tensor, cut], dim), tensor.flip(dim)])
    value = torch.tensor(dice.choice(REALS if tensor.is_floating_point() else NUMBERS)).to(tensor.dtype)
    flat = tensor.flatten().clone()
    flat[slice(None) if kind == 2 else dice.randrange(len(flat))] = value
    return flat.view_as(tensor)


def decode_damaged(layer, packet, dice):
    shape = (dice.choice([0, 1, 3, 3, 3, 9]),)
    mask = dice.choice([None, None, torch.rand(1, *shape) < 0.5, torch.rand(1, *shape, 8) < 0.5])
    try:
        values = decompress(layer, [damage_bytes(packet, dice)], shape, mask, dice.choice(NUMBERS))
    except gibq.PacketError:
        return "packet refused"
    assert values.shape == (1, *shape, 8) and values.isfinite().all()
    return "packet decoded"


def load_damaged(name, state, packet, dice):
    layer = new_layer(name).eval()
    before, key = snapshot(layer), dice.choice([*state, "header", "header"])
    damage = damage_header if key == "header" else damage_tensor
    try:
        layer.load_state_dict({**state, key: damage(state[key], dice)})
    except RuntimeError as error:
        assert str(error).startswith("Error(s) in loading state_dict"), error
        assert has_state(layer, before)
        return "checkpoint refused"
    if layer.fitted:
        arguments = sender_arguments(layer, held_out(2, 3))
        decode_damaged(layer, packet, dice)
        assert layer.quantize(*arguments).values.isfinite().all(), (name, key)
        try:
            packets = layer.compress(*arguments)
        except ValueError as error:
            assert "steps from its feature's mean" in str(error), error
        else:
            assert torch.equal(decompress(layer, packets, (3,)), layer(*arguments)), (name, key)
    return "checkpoint loaded"


def fuzz(rounds):
    dice, outcomes = random.Random(0), Counter()
    torch.manual_seed(0)
    for name in (*QUANTIZERS, *CAPPED, *CONDITIONAL, *CONTEXTUAL):
        layer = sender(name)
        z = held_out(4, 3) * torch.tensor([0.1, 1, 30, 1e5])[:, None, None]
        packets = layer.compress(*sender_arguments(layer, z))
        for _ in range(rounds):
            outcomes[decode_damaged(layer, dice.choice(packets), dice)] += 1
            outcomes[load_damaged(name, layer.state_dict(), dice.choice(packets), dice)] += 1
    return outcomes


if __name__ == "__main__":
    for outcome, count in fuzz(int(sys.argv[1])).items():
        print(outcome, count)
