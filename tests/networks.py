"""Small models, and data for them, shared by the tests of insert, split, save and finetune."""

import torch
from torch import nn

import torch_gibq as gibq


def mlp():
    return nn.Sequential(nn.Linear(12, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(inplace=True), nn.Linear(32, 4))


class Residual(nn.Module):
    def __init__(self, channels):
        super().__init__()
        self.conv = nn.Conv2d(channels, channels, 3, padding=1)
        self.norm = nn.BatchNorm2d(channels)

    def forward(self, x):
        out = self.norm(self.conv(x))
        out += x
        return out.relu()


class ConvNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem = nn.Sequential(nn.Conv2d(3, 8, 3, 2, 1), nn.BatchNorm2d(8), nn.ReLU())
        self.first, self.second = Residual(8), Residual(8)
        self.head = nn.Linear(8, 5)

    def forward(self, x):
        return self.head(self.second(self.first(self.stem(x))).mean((2, 3)))


class TextNet(nn.Module):
    """Its mask is true at the padding, as torch's own transformers have it."""

    def __init__(self):
        super().__init__()
        self.embed = nn.Embedding(50, 16)
        self.encoder = nn.TransformerEncoder(nn.TransformerEncoderLayer(16, 2, 32, batch_first=True), 2)
        self.head = nn.Linear(16, 3)

    def forward(self, tokens, mask):
        hidden = self.encoder(self.embed(tokens), src_key_padding_mask=mask)
        return self.head(hidden.masked_fill(mask[..., None], 0).sum(1) / (~mask).sum(1, keepdim=True))


def images(count, height=16, width=16):
    coarse = torch.randn(count, 3, max(1, height // 4), max(1, width // 4))
    return nn.functional.interpolate(coarse, (height, width), mode="bilinear") + 0.1 * torch.randn(
        count, 3, height, width
    )


def texts(count, length=12):
    lengths = torch.randint(2, length + 1, (count, 1))
    return {"tokens": torch.randint(50, (count, length)), "mask": torch.arange(length) >= lengths}


CASES = {
    "vectors": (mlp, "1", lambda count: {"input": torch.randn(count, 12)}),
    "maps": (ConvNet, "first", lambda count: {"x": images(count)}),
    "tokens": (TextNet, "encoder.layers.0", texts),
}
"""For each kind of features: the model, a layer to cut after, and a maker of keyword arguments."""


def mean_bits(packets):
    return 8 * sum(map(len, packets)) / len(packets)


def same_state(first, second):
    return first.keys() == second.keys() and all(torch.equal(first[key], second[key]) for key in first)


class UNet(nn.Module):
    def __init__(self, width=8, adds_input=False):
        super().__init__()

        def block(inputs, outputs, stride=1):
            return nn.Sequential(nn.Conv2d(inputs, outputs, 3, stride, 1), nn.BatchNorm2d(outputs), nn.ReLU(True))

        self.e1, self.e2, self.mid = block(3, width), block(width, 2 * width, 2), block(2 * width, 2 * width, 2)
        self.d2, self.d1 = block(4 * width, width), block(2 * width, width)
        self.out, self.adds_input = nn.Conv2d(width, 3, 1), adds_input

    def forward(self, x):
        def joined(coarse, fine):
            return torch.cat([nn.functional.interpolate(coarse, fine.shape[2:]), fine], 1)

        first = self.e1(x)
        second = self.e2(first).tanh()
        output = self.out(self.d1(joined(self.d2(joined(self.mid(second), second)), first)))
        return output + x if self.adds_input else output


def assert_halves_agree(model, *args, fresh=None, folder=None, **kwargs):
    """With a ``fresh`` model, the receiver comes from a file."""
    sender, receiver = gibq.split(model)
    if fresh is not None:
        gibq.save(model, folder / "model")
        receiver = gibq.split(gibq.load(fresh, folder / "model"))[1]
    packets = sender(*args, **kwargs)
    with torch.no_grad():
        torch.testing.assert_close(receiver(packets), model.eval()(*args, **kwargs), atol=2e-4, rtol=1e-4)
    return packets
