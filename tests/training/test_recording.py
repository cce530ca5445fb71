import copy
import weakref

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_gibq as gibq


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.second = gibq.VMIVQ(4, 2, 3)
        self.first = gibq.RateAllocatedECDQ(4, 16, dither=False)
        self.encoder = nn.Linear(8, 4)

    def forward(self, x):
        return self.second.quantize(self.first(self.encoder(x))).values


@pytest.fixture(scope="module")
def calibrated():
    torch.manual_seed(0)
    return gibq.calibrate(Model(), torch.randn(500, 8))


@pytest.fixture
def model(calibrated):
    return copy.deepcopy(calibrated)


def gradients(model, run, x):
    model.zero_grad()
    with gibq.record(model) as rec:
        output = run(x)
    (output.square().mean() + rec.loss + 0.1 * rec.bits.mean()).backward()
    return [parameter.grad for parameter in model.parameters()]


def test_the_record_sums_the_calls_in_order(model):
    x = torch.randn(5, 8)
    with gibq.record(model) as rec:
        output = model(x)
    first = model.first.quantize(model.encoder(x))
    second = model.second.quantize(first.values)
    assert [name for name, _ in rec.calls] == ["first", "second"]
    assert torch.equal(output, second.values)
    assert torch.equal(rec.bits, first.bits + 6)
    assert torch.equal(rec.loss, second.loss)


def test_masked_positions_cost_no_bits(model):
    mask = torch.tensor([[True, True, False], [False, False, False]])
    with gibq.record(model) as rec:
        model.second(torch.randn(2, 3, 4), mask)
    assert rec.bits.tolist() == [12, 0]


def test_recording_works_without_gradients_and_when_nested(model):
    x = torch.randn(5, 8)
    with torch.no_grad(), gibq.record(model) as outer:
        model(x)
        with gibq.record(model.first) as inner:
            model(x)
    assert (len(outer.calls), len(inner.calls)) == (4, 1)


def test_the_model_keeps_nothing_even_after_an_error(model):
    with pytest.raises(RuntimeError, match="shapes"), gibq.record(model) as rec:
        model(torch.randn(5, 8))
        model(torch.randn(5, 3))
    model(torch.randn(5, 8))
    assert len(rec.calls) == 2
    reference = weakref.ref(rec)
    del rec
    assert reference() is None


def test_a_copy_made_inside_the_block_is_not_recorded(model):
    with gibq.record(model) as rec:
        twin = copy.deepcopy(model)
    twin(torch.randn(5, 8))
    assert rec.calls == []


def test_checkpointing_gives_the_gradients_and_state_of_a_plain_run(model):
    x, twin = torch.randn(32, 8), copy.deepcopy(model)
    checkpointed = gradients(twin, lambda x: checkpoint(twin, x, use_reentrant=False), x)
    torch.testing.assert_close(checkpointed, gradients(model, model, x))
    torch.testing.assert_close(twin.state_dict(), model.state_dict())


def test_a_replay_inside_the_block_is_not_counted_again(model):
    with gibq.record(model) as rec:
        checkpoint(model, torch.randn(5, 8), use_reentrant=False).sum().backward()
    assert len(rec.calls) == 2


def test_reentrant_checkpointing_records_once_and_warns_that_the_terms_cannot_train(model):
    x = torch.randn(5, 8, requires_grad=True)
    with pytest.warns(UserWarning, match="use_reentrant=False"), gibq.record(model) as rec:
        checkpoint(model, x, use_reentrant=True).sum().backward()
    assert len(rec.calls) == 2


@pytest.mark.slow
def test_a_compiled_model_is_recorded_and_compiled_once(model):
    graphs = []

    def backend(graph, _):
        graphs.append(graph)
        return graph

    compiled = torch.compile(model.eval(), backend=backend, fullgraph=True)
    for x in torch.randn(3, 32, 8):
        torch.testing.assert_close(gradients(compiled, compiled, x), gradients(model, model, x))
    assert len(graphs) == 1


def test_misuse_is_explained(model):
    with pytest.raises(ValueError, match="no torch_gibq quantizer"), gibq.record(nn.ReLU()):
        pass
    with gibq.record(model) as rec:
        with pytest.raises(ValueError, match="no quantizer has run"):
            _ = rec.loss
        model(torch.randn(5, 8))
        model(torch.randn(3, 8))
    with pytest.raises(ValueError, match="different sizes"):
        _ = rec.bits
