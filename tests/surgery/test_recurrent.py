import copy

import pytest
import torch
from networks import assert_halves_agree, mean_bits
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence, pack_sequence, pad_packed_sequence

import torch_gibq as gibq


class Recurrent(nn.Module):
    def __init__(self, reads, batch_first=False):
        super().__init__()
        self.lstm, self.head, self.reads = nn.LSTM(5, 8, 2, batch_first=batch_first), nn.Linear(8, 3), reads

    def forward(self, x, lengths=None):
        if lengths is not None:
            x = pack_padded_sequence(x, lengths, self.lstm.batch_first, enforce_sorted=False)
        steps, (hidden, cell) = self.lstm(x)
        if not isinstance(steps, torch.Tensor):
            steps = pad_packed_sequence(steps, self.lstm.batch_first)[0]
        mean = steps.sum(int(self.lstm.batch_first))
        return self.head({"steps": mean, "state": hidden[-1], "all": mean + hidden[0] + cell[1]}[self.reads])


def batch(form, samples, length=9):
    x, lengths = torch.randn(samples, length, 5), torch.randint(2, length + 1, (samples,))
    if form == "packed":
        return {"x": pack_sequence([row[:n] for row, n in zip(x, lengths, strict=True)], enforce_sorted=False)}
    return {
        "x": x if "batch first" in form else x.transpose(0, 1),
        **({"lengths": lengths} if "lengths" in form else {}),
    }


@pytest.mark.slow
@pytest.mark.parametrize("reads", ["steps", "state", "all"])
@pytest.mark.parametrize("form", ["time first", "batch first", "time first, lengths", "batch first, lengths", "packed"])
def test_each_sequence_gets_one_packet(form, reads, tmp_path):
    original, held_out = Recurrent(reads, "batch first" in form).eval(), batch(form, 200)
    bits = 64 if reads == "state" else 200
    model = gibq.insert(copy.deepcopy(original), "lstm", batch(form, 600), bits, "mse", skips=reads == "all")
    packets = assert_halves_agree(model, **held_out, fresh=Recurrent(reads, "batch first" in form), folder=tmp_path)
    assert len(packets) == 200 and mean_bits(packets) == pytest.approx(bits, rel=0.07)
    expected, receiver = original(**held_out), gibq.split(model)[1]
    assert (model(**held_out) - expected).square().mean() < 0.05 * expected.var(0).mean()
    for chosen in ([7, 3], [3, 7], [11]):
        torch.testing.assert_close(receiver([packets[index] for index in chosen]), receiver(packets)[chosen])
    assert_halves_agree(model, **batch(form, 2, 14))


def test_first_sequences_as_long_as_the_traced_batch_are_not_mistaken_for_it():
    sequences = [torch.randn(length, 5) for length in (2, 2, *[6] * 40)]
    packed = {"x": pack_sequence(sequences, enforce_sorted=False)}
    assert len(assert_halves_agree(gibq.insert(Recurrent("steps"), "lstm", packed, 64, "mse"), **packed)) == 42


class Tagger(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.gru, self.head = nn.Embedding(20, 6), nn.GRU(6, 6), nn.Linear(6, 4)

    def forward(self, tokens):
        return self.head(self.gru(self.embed(tokens))[0])


@pytest.mark.parametrize("after", ["embed", "gru"])
def test_outputs_of_different_lengths_come_as_a_list(after):
    model = gibq.insert(Tagger(), after, [torch.randint(20, (2, 2)), torch.randint(20, (7, 90))], 60)
    sender, receiver = gibq.split(model)
    short, long = torch.randint(20, (3, 2)), torch.randint(20, (8, 1))
    torch.testing.assert_close(receiver(sender(short) + sender(long)), [*model(short).unbind(1), model(long)[:, 0]])


def test_time_first_without_a_layer_that_says_so_can_be_named():
    model = gibq.insert(nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 2)), "0", torch.randn(6, 99, 4), 64, batch_dim=1)
    assert len(assert_halves_agree(model, torch.randn(6, 3, 4))) == 3
    gibq.finetune(model, torch.randn(6, 99, 4), steps=2)
