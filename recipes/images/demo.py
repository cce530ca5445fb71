"""``gibq demo``: train, insert, split, and classify from packets. It reads as an example of the library."""

from collections import OrderedDict

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

import torch_gibq as gibq
from torch_gibq._plain_checks import check_amount, check_count
from torch_gibq.recipes.data.images.generated import generate_digits

_CUT = "block2"
_TRAIN_IMAGES = 12_000
_CALIBRATION_IMAGES = 2_000
_TEST_IMAGES = 1_000
_BATCH_SIZE = 48
_SHOWN_PACKETS = 3
_SHOWN_BYTES = 24


def run(*, bits: float = 128, seed: int = 0) -> None:
    """Train a small network on generated digits, split it in two, and send a few bytes between the halves.

    Args:
        bits: The cap: the largest length of an image's packet.
        seed: Of the images and the weights.
    """
    check_amount("bits", bits)
    check_count("seed", seed, 0, most=2**32 - 1)
    torch.manual_seed(seed)

    print(f"1. Train a small network to read digits in {_TRAIN_IMAGES:,} generated images.", flush=True)
    images, digits = generate_digits(_TRAIN_IMAGES, seed)
    test_images, test_digits = generate_digits(_TEST_IMAGES, seed + 1)
    model = nn.Sequential(OrderedDict(block1=_block(3, 16), block2=_block(16, 32), block3=_block(32, 64), head=_head()))
    _train(model, images, digits)
    with torch.no_grad():
        unquantized = model(test_images).argmax(1)
        features = model.block2(model.block1(test_images[:1]))[0]  # type: ignore[operator]

    print(f"2. Give the features after {_CUT} a cap of {bits:g} bits. No labels, no retraining.")
    print(f'     gibq.insert(model, "{_CUT}", images, bits={bits:g}, task="classification", cap=True)', flush=True)
    batches = images[:_CALIBRATION_IMAGES].split(250)
    gibq.insert(model, after=_CUT, data=batches, bits=bits, task="classification", cap=True)

    print(f"3. Split it there, and send {_TEST_IMAGES:,} new images from one half to the other.")
    print("     sender, receiver = gibq.split(model)\n     answers = receiver(sender(new_images))\n", flush=True)
    sender, receiver = gibq.split(model)
    packets = sender(test_images)
    answers = receiver(packets).argmax(1)

    for packet, digit, answer in zip(packets[:_SHOWN_PACKETS], test_digits, answers, strict=False):
        shown = packet[:_SHOWN_BYTES].hex() + "..." * (len(packet) > _SHOWN_BYTES)
        print(f"   image of a {digit} -> {len(packet)} bytes {shown} -> read as {answer}")

    longest = max(map(len, packets))
    shape = " x ".join(map(str, features.shape))
    print(f"\n{'What crosses the cut':<32}{'Most bytes':>16}{'Accuracy':>10}")
    print(_row(f"{shape} features, float32", f"{features.nbytes:,}", unquantized == test_digits))
    print(_row("packets", f"{longest:,}", answers == test_digits))
    for max_bytes in (int(bits // 16), int(bits // 32)):
        shorter = sender(test_images, max_bytes=max_bytes)
        longest = max(map(len, shorter))
        is_right = receiver(shorter).argmax(1) == test_digits
        print(_row(f"packets, max_bytes={max_bytes}", f"{longest:,}", is_right))
    print("\nFor your own classifier and images, see: gibq image --help")


def _block(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Conv2d(inputs, outputs, 3, 2, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU())


def _head() -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(64 * 4 * 4, 128), nn.ReLU(), nn.Linear(128, 10))


def _train(model: nn.Module, images: Tensor, digits: Tensor) -> None:
    batches = [batch for _ in range(2) for batch in torch.randperm(len(images)).split(_BATCH_SIZE)]
    optimizer = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 5e-3, total_steps=len(batches))
    for batch in tqdm(batches, "training", leave=False, disable=None):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(images[batch]), digits[batch]).backward()
        optimizer.step()
        schedule.step()
    model.eval()


def _row(name: str, size: str, is_right: Tensor) -> str:
    return f"{name:<32}{size:>16}{is_right.float().mean():>10.1%}"
