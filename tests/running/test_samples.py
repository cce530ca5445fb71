"""A part of the data stands for the whole."""

import itertools

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import torch_gibq as gibq
from torch_gibq.running.call import Call
from torch_gibq.running.samples import Pool, as_samples, stretches_of

X = torch.arange(4000.0)[:, None]
FORMS = {
    "pair": lambda: (X, -X[:, 0]),
    "list": lambda: list(zip(X.split(50), (-X[:, 0]).split(50), strict=True)),
    "dicts": lambda: ({"x": x, "labels": -x[:, 0]} for x in X.split(50)),
    "loader": lambda: DataLoader(TensorDataset(X, -X[:, 0]), 50),
    "shuffled loader": lambda: DataLoader(TensorDataset(X, -X[:, 0]), 50, shuffle=True),
}


def values(calls):
    calls = list(calls)
    x = torch.cat([call.inputs()[0][:, 0] for call in calls])
    assert torch.equal(torch.cat([call.target for call in calls]), -x)
    return x


@pytest.mark.parametrize("form", FORMS)
def test_held_out_samples_lie_in_stretches_all_over_and_are_never_trained_on(form):
    training, held_out = as_samples(FORMS[form](), None).parted(800)
    held = values(held_out)
    seen = values(training.shuffled(np.random.default_rng(0)))
    assert torch.equal(torch.cat([seen, held]).sort().values, X[:, 0])
    assert held.histc(8, 0, 4000).tolist() == pytest.approx([100] * 8, abs=1)
    assert (held.diff() == 1).float().mean() > 0.9
    assert seen[:50].std() > 800  # One batch is from everywhere.


@pytest.mark.parametrize("form", ["list", "dicts", "loader"])
def test_a_few_batches_come_from_all_over(form):
    kept = values(as_samples(FORMS[form](), None, most_batches=8))
    assert len(kept) == 400
    assert kept.histc(4, 0, 4000).tolist() == pytest.approx([100] * 4, abs=25)


def test_a_pool_of_costly_samples_keeps_few_of_any_age():
    pool = Pool()
    for x in X.split(1000):
        pool.offer(Call((x,), {}, -x[:, 0]), share=10)
    kept = values(pool.samples())
    assert len(kept) == 100
    assert kept.histc(4, 0, 4000).min() > 12


def test_samples_of_other_sizes_never_share_a_batch():
    samples = as_samples([torch.ones(3, width) * width for width in (2, 5, 2, 5)], None)
    batches = [call.args[0] for call in samples.shuffled(np.random.default_rng(0))]
    assert sorted(tuple(x.shape) for x in batches) == [(3, 2), (3, 2), (3, 5), (3, 5)]


def test_an_endless_stream_is_cut_off_with_a_warning():
    class Endless(IterableDataset):
        def __iter__(self):
            return itertools.repeat(torch.ones(2, 1))

    with pytest.warns(gibq.FitWarning, match="only their first 2048 batches"):
        assert as_samples(Endless(), None, most_batches=4).count == 8


@pytest.mark.parametrize(("size", "count"), [(0, 0), (1, 1), (5, 9), (10, 9), (33, 32), (1000, 3), (1000, 999)])
def test_stretches_never_overlap_or_leave_the_range(size, count):
    indices = stretches_of(size, count)
    assert len(set(indices) & set(range(size))) == len(indices) == min(size, count)


def test_a_batch_that_is_listed_again_is_not_held_out_of_itself():
    training, held_out = as_samples(3 * FORMS["list"](), None).parted(800)
    assert not torch.isin(values(held_out), values(training)).any()
