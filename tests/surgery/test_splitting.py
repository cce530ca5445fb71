import random
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from networks import CASES, ConvNet, images, mlp, texts
from torch import nn

import torch_gibq as gibq
from torch_gibq.coding.frame import HEADER_MARK
from torch_gibq.coding.side_information import write_number


def own_keys(half):
    return {key.removeprefix("model.") for key in half.state_dict() if key.startswith("model.")}


def test_each_half_holds_only_its_own_weights():
    model = ConvNet()
    keys = set(model.state_dict())
    sender, receiver = gibq.split(gibq.insert(model, "first", images(32), 64))
    assert own_keys(sender) == {key for key in keys if key.startswith(("stem", "first"))}
    assert own_keys(receiver) == keys - own_keys(sender)
    assert receiver.model.stem[0].weight.untyped_storage().nbytes() == 4


def test_the_halves_are_snapshots_in_eval_mode():
    model, x = gibq.insert(ConvNet(), "first", images(32), 64, dither=True), images(4)
    sender, receiver = gibq.split(model)
    assert model.training
    expected = model.eval()(x)
    for weight in model.parameters():
        weight.data.zero_()
    torch.testing.assert_close(receiver.train()(sender.train()(x)), expected)
    torch.testing.assert_close(receiver.double()(sender.double()(x.double())).float(), expected)


def test_the_receiver_does_not_run_the_senders_layers():
    sender, receiver = gibq.split(gibq.insert(ConvNet(), "first", images(32), 64))
    packets, ran = sender(images(3)), []
    first = receiver(packets)
    for name in ("stem.0", "first.conv", "second.conv"):
        receiver.model.get_submodule(name).register_forward_hook(lambda *_, name=name: ran.append(name))
    assert torch.equal(receiver(packets), first)
    assert ran == ["second.conv"]


def test_packets_of_different_sizes_decode_together_in_any_order():
    model = gibq.insert(ConvNet().eval(), "first", images(64), 128)
    sender, receiver = gibq.split(model)
    batches = [images(2), images(2, 24, 12), images(1, 8, 8)]
    packets, order = [packet for x in batches for packet in sender(x)], [3, 0, 4, 2, 1]
    torch.testing.assert_close(receiver([packets[i] for i in order]), torch.cat([model(x) for x in batches])[order])


def test_a_payload_that_looks_like_a_header_gets_one():
    signature = gibq.split(gibq.insert(ConvNet(), "first", images(8), 64))[0].bottleneck.site.signature
    payloads = [HEADER_MARK + b"\x05", b"\x05"]
    frame = signature.header.frame(checksum=False, cap=None)
    packets = frame.write(payloads, list, signature.headers({"x": images(2)}, 2))
    assert packets[1] == payloads[1]
    assert [frame.split(packet, lambda rest: signature.header.parse(rest, 1))[1] for packet in packets] == payloads


def test_any_mask_travels_exactly():
    build, after, make = CASES["tokens"]
    model = gibq.insert(build().eval(), after, make(200), 300)
    sender, receiver = gibq.split(model)
    batch = texts(16, 200)
    batch["mask"] = torch.rand(16, 200) < 0.5
    with torch.no_grad():
        torch.testing.assert_close(receiver(sender(batch)), model(**batch))


class Conditioned(nn.Module):
    def __init__(self):
        super().__init__()
        self.encode, self.embed, self.decode = nn.Linear(6, 8), nn.Embedding(300, 8), nn.Linear(8, 2)

    def forward(self, x, kind, scale, squash=False):
        condition = self.embed(kind + 100)
        output = self.decode(self.encode(x) + condition) * scale
        return {"value": output.tanh() if squash else output}


def test_small_conditions_travel_and_count_in_the_budget():
    data = {
        "x": torch.randn(900, 6),
        "kind": torch.randint(-100, 200, (900,)),
        "scale": torch.randn(900, 2),
        "squash": True,
    }
    model = gibq.insert(Conditioned(), "encode", data, 96, "mse")
    sender, receiver = gibq.split(model)
    packets = sender(**data)
    assert 8 * sum(map(len, packets)) / 900 == pytest.approx(96, rel=0.02)
    torch.testing.assert_close(receiver(packets), model.eval()(**data))
    assert own_keys(sender) == {"encode.weight", "encode.bias"}
    with pytest.raises(ValueError, match="did not pass this 'squash'"):
        sender(**{**data, "squash": False})


def test_a_skip_connection_is_named_with_the_nearest_cuts():
    model = gibq.insert(ConvNet(), "second.conv", images(8), 64)
    with pytest.raises(ValueError, match=r"the output of 'first'.*after 'first' and 'second'"):
        gibq.split(model)


class Leaky(nn.Module):
    def __init__(self, leak):
        super().__init__()
        self.encode, self.decode, self.leak = nn.Linear(4, 4), nn.Linear(4, 4), leak

    def forward(self, x):
        held = self.leak(x)
        return self.decode(self.encode(x)) + held


def written_through_a_view(x):
    held = torch.zeros(len(x), 4)
    held[:, :2] = x[:, :2]
    return held


@pytest.mark.parametrize(
    ("leak", "message"),
    [
        (lambda x: x, "the input 'x'"),
        (written_through_a_view, "a tensor made from the input"),
        (lambda x: x.max().item(), "outside tensors"),
    ],
)
def test_hidden_crossings_are_caught(leak, message):
    with pytest.raises(ValueError, match=message):
        gibq.split(gibq.insert(Leaky(leak), "encode", torch.randn(50, 4), 16, "mse"))


def test_reading_only_the_shape_of_the_input_is_no_crossing():
    model, x = gibq.insert(Leaky(torch.ones_like), "encode", torch.randn(50, 4), 16, "mse"), torch.randn(3, 4)
    sender, receiver = gibq.split(model)
    torch.testing.assert_close(receiver(sender(x)), model(x))


def test_calls_that_the_receiver_could_not_repeat_are_refused():
    sender, receiver = gibq.split(gibq.insert(ConvNet(), "first", images(8), 64), max_growth=4)
    with pytest.raises(ValueError, match="over 4 times"):
        sender(images(1, 40, 40))
    with pytest.raises(ValueError, match="expected a batch"):
        sender(images(1)[0, 0])
    with pytest.raises(gibq.PacketError, match="claims the size"):
        receiver([HEADER_MARK + b"\x03\xff\xff\x03\xff\xff\x03"])
    with pytest.raises(ValueError, match="Wrap a single packet"):
        receiver(b"\x01")
    with pytest.raises(ValueError, match="no bottleneck"):
        gibq.split(mlp())


def test_a_thin_image_counts_for_more_than_its_pixels_and_a_panorama_does_not():
    model = gibq.insert(ConvNet().eval(), "first", images(32), 64)
    sender, receiver = gibq.split(model, max_growth=8)
    for height, width in [(16, 128), (8, 256), (1, 256), (256, 2)]:
        x = images(1, height, width)
        torch.testing.assert_close(receiver(sender(x)), model(x))
    for height, width in [(1, 257), (1, 2048), (1024, 2)]:
        with pytest.raises(ValueError, match="Raise max_growth"):
            sender(images(1, height, width))
        with pytest.raises(gibq.PacketError, match="claims the size"):
            receiver([HEADER_MARK + b"".join(map(write_number, (3, height, width)))])


def test_a_header_cannot_claim_a_size_that_no_sender_would_write():
    class Scaled(Conditioned):
        def forward(self, x, scale):
            return self.decode(self.encode(x)) * scale

    data = {"x": torch.randn(200, 6), "scale": torch.randn(200, 2)}
    sender, receiver = gibq.split(gibq.insert(Scaled(), "encode", data, 128, "mse"))
    [packet] = sender(**{name: batch[:1] for name, batch in data.items()})
    with pytest.raises(gibq.PacketError, match="claims the size"):
        receiver([write_number(300) + packet[1:]])


def damaged(packet, rng):
    flipped = bytearray(packet)
    flipped[rng.randrange(min(len(packet), rng.choice([8, 999])))] ^= 1 << rng.randrange(8)
    return rng.choice(
        [bytes(flipped), packet[: rng.randrange(len(packet))], HEADER_MARK + rng.randbytes(9), rng.randbytes(9)]
    )


@pytest.mark.slow
@pytest.mark.parametrize("checksum", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_damaged_packets_give_one_exception_or_finite_output(case, checksum):
    build, after, make = CASES[case]
    sender, receiver = gibq.split(gibq.insert(build(), after, make(100), 160, checksum=checksum))
    packets, rng = sender(**({"x": images(8, 20, 12)} if case == "maps" else make(8))), random.Random(0)
    assert len(receiver(packets)) == 8
    outputs = []
    for _ in range(150):
        try:
            outputs.append(receiver([damaged(rng.choice(packets), rng)]))
        except gibq.PacketError:
            continue
    assert bool(outputs) != checksum
    assert case == "tokens" or all(output.isfinite().all() for output in outputs)  # It divides by its mask's count.


class Detector(nn.Module):
    def __init__(self):
        super().__init__()
        self.body, self.head = nn.Conv2d(3, 8, 3), nn.Conv2d(8, 4, 3)

    def forward(self, x):
        return [{"boxes": box[None]} for box in self.head(self.body(x).relu()).mean((2, 3))]


def test_a_detector_gives_one_result_for_each_packet():
    model = gibq.insert(Detector(), "body", images(64), 64, lambda found: torch.cat([each["boxes"] for each in found]))
    sender, receiver = gibq.split(model)
    for batches in ([images(1), images(1, 12)], [images(2), images(1, 12), images(1)], []):
        expected = [result for x in batches for result in model(x)]
        torch.testing.assert_close(receiver([packet for x in batches for packet in sender(x)]), expected)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_an_empty_batch_and_a_sample_without_its_batch_dimension(case):
    build, after, make = CASES[case]
    model, call = gibq.insert(build().eval(), after, make(64), 128), make(1)
    sender, receiver = gibq.split(model)
    assert sender(**{name: value[0] for name, value in call.items()}) == sender(**call)
    assert receiver(sender(**{name: value[:0] for name, value in call.items()})).shape == (0, model(**call).shape[1])


class Tokens(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.cut, self.head = nn.Embedding(20, 8), nn.Linear(8, 8), nn.Linear(8, 3)

    def forward(self, ids, attention_mask, shift=0, **ignored):
        return (self.head(self.cut(self.embed(ids)).tanh()) * attention_mask[..., None]).sum(1) + shift


def tokenized(count):
    return {"ids": torch.randint(20, (count, 6)), "attention_mask": torch.arange(6) < torch.randint(2, 7, (count, 1))}


@pytest.mark.parametrize("in_calibration", [False, True])
def test_a_key_that_the_model_ignores_may_come_or_not(in_calibration):
    data = tokenized(64)
    extra = {**data, "token_type_ids": 0 * data["ids"]}
    sender, _ = gibq.split(gibq.insert(Tokens(), "cut", extra if in_calibration else data, 96, "mse"))
    assert sender(extra) == sender(data)
    with pytest.raises(ValueError, match="did not pass this 'shift'"):
        sender(**data, shift=torch.ones(64, 1))


@pytest.mark.slow
def test_threads_and_failed_calls_do_not_share_masks():
    model, batches = gibq.insert(Tokens().eval(), "cut", tokenized(200), 96, "mse"), [tokenized(20) for _ in range(300)]
    run, hidden = torch.no_grad()(lambda batch: model(**batch)), torch.randn(20, 6, 8)
    unmasked = model.cut(hidden)
    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.allclose, list(pool.map(run, batches)), map(run, batches)))
    with pytest.raises(TypeError):
        model(**batches[0], shift="text")
    assert torch.equal(model.cut(hidden), unmasked)
