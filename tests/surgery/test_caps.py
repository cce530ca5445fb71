import copy

import pytest
import torch
from networks import CASES, ConvNet, UNet, assert_halves_agree, images, mlp, texts
from torch.nn.functional import mse_loss

import torch_gibq as gibq


@pytest.mark.slow
@pytest.mark.parametrize(("quantizer", "checksum"), [("ecdq", False), ("d4", True), ("trellis", True)])
@pytest.mark.parametrize("case", CASES)
def test_no_packet_passes_its_limit_and_padding_changes_nothing(case, quantizer, checksum, tmp_path):
    build, after, make = CASES[case]
    model = gibq.insert(build().eval(), after, make(200), 204, "mse", quantizer=quantizer, cap=True, checksum=checksum)
    sender, receiver = gibq.split(model)
    unusual = {
        "vectors": {"input": 100 * torch.randn(9, 12)},
        "maps": {"x": images(9, 40, 28)},
        "tokens": texts(9, 200),
    }
    for batch in (make(9), unusual[case]):
        assert max(map(len, assert_halves_agree(model, **batch, fresh=build(), folder=tmp_path))) == 25
        limits = torch.randint(12, 26, (9,))
        packets = sender(**batch, max_bytes=limits)
        assert all(len(packet) <= limit for packet, limit in zip(packets, limits, strict=True))
        assert torch.equal(receiver([packet.ljust(25, b"\0") for packet in packets]), receiver(packets))


@pytest.mark.slow
def test_one_insertion_serves_lower_rates_about_as_well_as_their_own():
    original, x, held_out = UNet().eval(), images(300), images(100)

    def error(bits, max_bytes):
        sender, receiver = gibq.split(gibq.insert(copy.deepcopy(original), "mid", x, bits, "mse", cap=True, skips=True))
        return mse_loss(receiver(sender(held_out, max_bytes=max_bytes)), original(held_out))

    assert error(2048, 256) < error(2048, 64) < 1.05 * error(512, 64)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_lost_packet_gives_the_usual_output_and_spares_the_others(case):
    build, after, make = CASES[case]
    original, batch = build().eval(), make(300)
    sender, receiver = gibq.split(gibq.insert(copy.deepcopy(original), after, batch, 200, "mse", checksum=True))
    packets, expected = sender(**make(3)), original(**batch)
    output = receiver([packets[0], None, packets[2]])
    torch.testing.assert_close(output[::2], receiver(packets)[::2])
    torch.testing.assert_close(output[1], receiver([None])[0])
    assert (output[1] - expected.mean(0)).abs().max() < 2.5 * expected.std(0).max()


@pytest.mark.slow
def test_no_bytes_at_all_are_a_lost_packet_unless_a_header_is_due():
    sender, receiver = gibq.split(gibq.insert(ConvNet(), "first", images(64), 256, cap=True))
    assert sender(images(2), max_bytes=0) == [b"", b""]
    torch.testing.assert_close(receiver([b"", bytes(5)]), receiver([None, None]))
    with pytest.raises(ValueError, match="may have 2 bytes, but needs 3 for its header"):
        sender(images(1, 20, 20), max_bytes=2)
    with pytest.raises(ValueError, match="the cap is 32 bytes"):
        sender(images(1), max_bytes=33)
    with pytest.raises(ValueError, match="cap=True"):
        gibq.split(gibq.insert(ConvNet(), "first", images(64), 256))[0](images(1), max_bytes=8)
    with pytest.raises(ValueError, match="choose 'trellis'"):
        gibq.insert(ConvNet(), "first", images(64), 256, cap=True, quantizer="block_vq")


@pytest.mark.slow
def test_fine_tuning_helps_at_every_length():
    original, x, held_out = mlp().requires_grad_(False), torch.randn(8192, 12), torch.randn(4096, 12)
    model = gibq.insert(copy.deepcopy(original).requires_grad_(), "1", x, 64, "mse", cap=True)

    def errors():
        sender, receiver = gibq.split(model)
        return torch.stack([mse_loss(receiver(sender(held_out, max_bytes=n)), original(held_out)) for n in (2, 4, 8)])

    before = errors()
    gibq.finetune(model, x.split(256), steps=300, train="model", model_lr=1e-3)
    assert (errors() < before).all()


@pytest.mark.slow
def test_a_sweep_keeps_each_cap():
    points = gibq.sweep(ConvNet(), "first", [64, 256], images(100), 5 * images(20), task="mse", cap=True).points
    assert [point.packet_bytes for point in points] == [8, 32]
