import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_gibq import PacketError
from torch_gibq.coding.fixed_length import pack, unpack


@settings(max_examples=100)
@given(st.integers(0, 4), st.integers(0, 9), st.integers(0, 16))
def test_packets_are_the_binary_digits_of_the_sent_indices(samples, count, width):
    torch.manual_seed(count)
    indices, sent = torch.randint(2**width, (samples, count)), torch.rand(samples, count) < 0.7
    packets = pack(indices.numpy(), sent.numpy(), width)
    for packet, row, chosen in zip(packets, indices, sent, strict=True):
        digits = "".join(f"{2**width + index:b}"[1:] for index in row[chosen].tolist())
        assert "".join(f"{byte:08b}" for byte in packet) == digits + "0" * (-len(digits) % 8)
    assert (unpack(packets, sent.numpy(), width) == (indices * sent).numpy()).all()


def test_a_packet_of_another_length_is_refused():
    with pytest.raises(PacketError, match="packet 1 has 3 bytes instead of 2"):
        unpack([b"ab", b"abc"], torch.ones(2, 3, dtype=torch.bool).numpy(), 5)
