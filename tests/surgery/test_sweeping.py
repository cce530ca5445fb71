import copy

import pytest
import torch
from networks import mean_bits, mlp, same_state

import torch_gibq as gibq


class Counted(list):
    passes = 0

    def __iter__(self):
        self.passes += 1
        return super().__iter__()


@pytest.mark.slow
def test_a_sweep_calibrates_once_a_layer_and_matches_single_insertions(tmp_path):
    model, data, test = mlp(), Counted(torch.randn(2000, 12).split(500)), torch.randn(1000, 12)
    before = copy.deepcopy(model.state_dict())
    result = gibq.sweep(model, ["1", "3"], [8, 24], data, test, task="mse")
    assert data.passes == 2
    assert same_state(model.state_dict(), before)
    assert [(point.layer, point.bits) for point in result.points] == [("1", 8), ("1", 24), ("3", 8), ("3", 24)]

    expected = model(test).detach()
    sender, receiver = gibq.split(gibq.insert(model, "3", data, 24, "mse"))
    packets = sender(test)
    assert result.points[3].packet_bytes == pytest.approx(mean_bits(packets) / 8)
    assert result.points[3].quality == pytest.approx(float((receiver(packets) - expected).square().mean()))
    assert len(str(result).splitlines()) == 7

    pytest.importorskip("matplotlib")
    result.plot(tmp_path / "sweep.png")
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_labels_give_accuracy():
    model, x = mlp(), torch.randn(400, 12)
    labels = model(x).argmax(1)
    labels[:100] = (labels[:100] + 1) % 4
    result = gibq.sweep(model, ["3"], [200], x, (x, labels))
    assert result.unquantized == result.points[0].quality == 0.75
