"""Feeds codecs damaged files with valid checksums, and damaged checkpoints. They may only refuse as documented.

For a longer run than the tests make:

    NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(mktemp -d) PYTHONPATH=tests python tests/codecs/fuzz_files.py 5000
"""

import copy
import importlib.util
import random
import resource
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import torch
from layers.fuzz import damage_bytes, damage_header, damage_tensor
from pictures import cosine_latent_codec, pictures
from safetensors.torch import save_file
from support import has_state, snapshot

import torch_gibq as gibq
from torch_gibq.coding.files.packet import read_coding
from torch_gibq.coding.frame import Frame
from torch_gibq.coding.side_information import write_number

MOST_BYTES = 4 << 30


def codecs():
    yield cosine_latent_codec(states=8)
    if importlib.util.find_spec("compressai"):
        from image_models import lively

        from torch_gibq.integrations.compressai import requantize

        yield requantize(lively("factorized"), states=4)
        yield requantize(lively("mean-scale hyperprior"), pictures(2, 128, 128), exact=True)


def decode_damaged(codec, file, dice):
    body = file[2:-4]
    opening = dice.choice([12, len(body)])
    body = damage_bytes(body[:opening], dice) + body[opening:]
    if dice.random() < 0.1:
        body = b"".join(write_number(dice.choice([0, 1, 300, 10**5, 2**63])) for _ in range(2)) + body[2:]
    [sealed] = Frame(checksum=True).write([file[:2] + body], lambda: [codec.key(read_coding(file))])
    try:
        output = codec.decompress([sealed])
    except gibq.PacketError:
        return "file refused"
    assert output.isfinite().all()
    return "file decoded"


def load_damaged(codec, path, dice):
    state = snapshot(codec)
    key = dice.choice([name for name in state if name.startswith("coders.")] + ["_extra_state"] * 9)
    damaged = (damage_header if key.endswith(("header", "_extra_state")) else damage_tensor)(state[key], dice)
    others = {name: tensor for name, tensor in state.items() if name != key}
    is_storable = damaged is not None and not damaged.is_complex()
    save_file(others | ({key: damaged.contiguous()} if is_storable else {}), path, {"torch_gibq_format": "2"})
    target = copy.deepcopy(codec)
    try:
        gibq.load(target, path)
    except ValueError:
        assert has_state(target, state), key
        return "codec refused"
    try:
        files = target.compress(pictures(1))
    except ValueError as error:
        assert "steps from its feature's mean" in str(error), (key, error)
    else:
        assert target.decompress(files).isfinite().all(), key
    return "codec loaded"


def fuzz(rounds, path):
    dice = random.Random(0)
    outcomes = Counter()
    torch.manual_seed(0)
    for codec in codecs():
        codec.max_pixels = 512 * 512
        files = [codec.compress(pictures(1), weights=each)[0] for each in (None, torch.rand(64, 64) ** 8)]
        outcomes.update(decode_damaged(codec, dice.choice(files), dice) for _ in range(rounds))
        outcomes.update(load_damaged(codec, path, dice) for _ in range(rounds // 5))
    return outcomes


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, MOST_BYTES))
    warnings.simplefilter("ignore", gibq.FitWarning)
    with tempfile.TemporaryDirectory() as folder:
        for outcome, count in fuzz(int(sys.argv[1]), Path(folder) / "codec").items():
            print(outcome, count)
