"""Stored checkpoints and packets keep their meaning, which is the one that docs/formats.md gives."""

import bisect
import json
import zlib
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from support import LAYERS, QUANTIZERS, VARIABLE_RATE, build, each
from torch import nn

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def layers():
    layers = nn.ModuleDict({name: build(name) for name in LAYERS if name != "codec"})
    layers.load_state_dict(load_file(FIXTURES / "checkpoint_v1.safetensors"))
    return layers.eval()


@pytest.fixture(scope="module")
def values():
    return load_file(FIXTURES / "values_v1.safetensors")


def stored_packets(name):
    return list(map(bytes.fromhex, json.loads((FIXTURES / "packets_v1.json").read_text())[name]))


@each(QUANTIZERS)
def test_stored_packets_decode_exactly(name, layers, values):
    decoded = layers[name].decompress(stored_packets(name), (3,), values["mask"], counter=values["counter"])
    assert torch.equal(decoded, values[name])


# The trellis is free to find better paths.
@each([name for name in QUANTIZERS if name != "trellis"])
def test_stored_inputs_encode_exactly(name, layers, values):
    packets = layers[name].compress(values["z"], values["mask"], counter=values["counter"])
    assert packets == stored_packets(name)


def test_the_stored_projection_projects_alike(layers, values):
    torch.testing.assert_close(layers["projection"](values["z"][:4]), values["projection"])


class IntegerReader:
    def __init__(self, payload):
        self.value, self.span = int.from_bytes(payload[:7].ljust(7, b"\0"), "big"), 2**56
        self.rest = iter(payload[7:])

    def interval(self, edges, precision):
        unit = self.span >> precision
        entry = bisect.bisect(edges, self.value // unit) - 1
        self.value, self.span = self.value - unit * edges[entry], unit * (edges[entry + 1] - edges[entry])
        while self.span < 2**48:
            self.value, self.span = 256 * self.value + next(self.rest, 0), 256 * self.span
        return entry

    def integer(self, table):
        token = self.interval(table, 24)
        token = self.interval(range(513), 9) if token == len(table) - 2 else token
        m = (token + 1) >> 1
        r = max(0, (m >> 3) - 1)
        return (-1) ** token * (((m - 8 * r) << r) + self.interval(range(2**r + 1), r))


def dither_level(seed, counter, element):
    p = 2**31 - 1
    key = (counter * 1583458089 + seed) % p
    h = ((element * 950706376 + 742938285) ** 2 + key) % p
    return ((h * h + 1226874159) ** 2 + key) % p % 65536


def decode_position(name, state, reader, position, wanted, counter):
    sent, row = state["sent"].tolist(), state["mean"].copy()
    is_dithered = json.loads(state["header"].tobytes()).get("dither")
    is_d4, trellis_state, integers = name.startswith("d4"), 0, []
    for i, feature in enumerate(sent):
        block = sent[i - i % 4 :][:4]
        if not wanted[block if is_d4 and len(block) == 4 else feature].any():
            continue
        is_last, table = is_d4 and i % 4 == 3, state["table_index"][i]
        g = sum(integers[-3:]) % 2 if is_last else trellis_state % 2
        level = dither_level(int(state["seed"]), counter, position * len(row) + feature)
        point = k = reader.integer(state["cdf"][table, (level >> 12) + 16 * g if is_dithered else g].tolist())
        integers.append(k)
        if is_last:
            point = 2 * k + g
        if name == "trellis":
            point, trellis_state = 2 * k - g * np.sign(k), (trellis_state ^ 0o45 * g ^ 0o10 * (k % 2)) >> 1
        u = ((level + 0.5) / 65536 - 0.5) * (1 + is_last)
        d = -u if is_dithered else state["centroids"][table, np.clip(point, -16, 16) + 16]
        row[feature] += (np.float32(point) + np.float32(d)) * state["step"][i]
    return row * wanted


@each(VARIABLE_RATE)
def test_a_decoder_written_from_the_documentation_reads_the_stored_packets(name, values):
    state = {
        key.removeprefix(f"{name}."): value.numpy()
        for key, value in load_file(FIXTURES / "checkpoint_v1.safetensors").items()
    }
    keyed = ("mean", "step", "centroids", "sent", "table_index", "cdf", "seed")
    samples = (stored_packets(name), values["mask"].numpy(), values["counter"].tolist(), values[name])
    for packet, mask, counter, expected in zip(*samples, strict=True):
        key = zlib.crc32(b"".join(state[key].tobytes() for key in keyed) + np.packbits(mask).tobytes().rstrip(b"\0"))
        assert packet[-4:] == zlib.crc32(packet[:-4], key ^ counter % 2**32).to_bytes(4, "big")
        reader = IntegerReader(packet[:-4])
        rows = [decode_position(name, state, reader, *place, counter) for place in enumerate(mask)]
        assert np.array_equal(rows, expected.numpy())
