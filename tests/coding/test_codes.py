"""One piece of code serves arrays and tensors, and a grid or a source of priors can be added from outside."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from support import CAPPED, FEATURES, QUANTIZERS, each, fitted, held_out, nmse, task

import torch_gibq as gibq
from torch_gibq.coding.codes.conditional import ConditionalCode, Prediction
from torch_gibq.coding.codes.features import decode_arrived
from torch_gibq.coding.entropy_model import EntropyModel
from torch_gibq.coding.grid_coder import GridCoder
from torch_gibq.coding.grids import Grid, PricedGrid
from torch_gibq.coding.request import Request
from torch_gibq.coding.scales import RANKS_PER_OCTAVE, SCALES, tables_for, tables_for_ranks
from torch_gibq.layers.entropy_coded import EntropyCodedQuantizer


@pytest.mark.slow
@each([*QUANTIZERS, *CAPPED])
@pytest.mark.parametrize("mask_width", [None, 1, FEATURES])
def test_arrays_give_the_packets_and_values_of_tensors(name, mask_width):
    layer, z = fitted(name, 2400 if name in CAPPED else 24), held_out(8, 150)  # That is over a stretch of a trellis.
    mask = None if mask_width is None else torch.rand(8, 150, mask_width) < 0.7
    wanted = np.ones(z.shape, bool) if mask is None else mask.numpy()
    code, request = layer.as_arrays(), Request(8, 150, None if mask is None else wanted)
    packets = layer.compress(z, mask)
    assert code.encode(z.numpy() * wanted, request) == packets
    packets[5] = None
    decoded = decode_arrived(code, packets, request) * wanted
    assert decoded.dtype == np.float32
    expected = layer.decompress(packets, (150,), mask).numpy()
    np.testing.assert_array_equal(np.delete(decoded, 5, 0), np.delete(expected, 5, 0))
    np.testing.assert_allclose(decoded[5], expected[5], atol=1e-6)


@pytest.mark.parametrize("states", [1, 32])
def test_conditional_packets_pass_between_arrays_and_tensors(states):
    layer, scales = gibq.ConditionalQuantizer(states), 5 * torch.rand(3, 4, 500)
    y, model = scales * torch.randn(scales.shape), layer.code.coder.model
    coder = GridCoder.of(layer.grid, EntropyModel.from_cdf(model.cdf.numpy(), model.centroids.numpy()))
    code = ConditionalCode(coder, layer.code.cells)
    prediction = Prediction(np.zeros((), np.float32), layer.grid.unit, scales.numpy() / np.float32(layer.grid.unit))
    np.testing.assert_array_equal(code.decode(layer.compress(y, scales), prediction), layer(y, scales))
    passes = code.search(y.numpy(), prediction)
    np.testing.assert_array_equal(layer.decompress(code.write(passes), scales), code.values(passes))


def test_a_spread_takes_the_table_whose_scale_is_nearest():
    spread = np.exp2(np.random.default_rng(0).uniform(-7, 17, 5000))
    nearest = abs(np.log(spread[:, None] / np.array(SCALES))).argmin(1)
    assert np.array_equal(tables_for(spread), nearest)
    assert np.array_equal(tables_for(torch.from_numpy(spread)), nearest)
    assert np.array_equal(tables_for_ranks(np.floor(RANKS_PER_OCTAVE * np.log2(spread)).astype(int)), nearest)


@dataclass(frozen=True)
class FloorGrid(Grid):
    def search(self, values, tables, costs, weights):
        return values.floor(), None


@dataclass(frozen=True)
class ThriftyGrid(PricedGrid):
    error_per_bit = 0.2


def layer_on(grid, **options):
    return type("OwnQuantizer", (EntropyCodedQuantizer,), {"grid": grid})(FEATURES, 32, dither=False, **options)


@pytest.mark.parametrize("grid", [FloorGrid(), Grid()], ids=repr)
def test_a_grid_that_the_compiled_search_lacks_is_refused_by_name_under_a_cap(grid):
    with pytest.raises(ValueError, match=f"a cap cannot use the grid {type(grid).__name__}"):
        layer_on(grid, cap=True)


def test_a_search_of_the_users_own_is_refused_by_name_in_the_runtime():
    layer, z = layer_on(FloorGrid()).fit(task()[0]), held_out(9)
    assert torch.equal(layer.decompress(layer.compress(z)), layer(z))
    with pytest.raises(ValueError, match="the runtime cannot use the grid FloorGrid"):
        layer.as_arrays()


def test_a_grid_that_changes_only_its_prices_serves_caps_and_the_runtime():
    layer, z = layer_on(ThriftyGrid(), cap=True).fit(task()[0]), held_out(500, 1)
    packets = layer.compress(z)
    assert max(map(len, packets)) == 4
    assert layer.as_arrays().encode(z.numpy(), Request(500, 1)) == packets
    usual = layer_on(PricedGrid(), cap=True).fit(task()[0])
    assert nmse(layer.decompress(packets, (1,)), z) < 1.2 * nmse(usual(z), z)


def test_the_grid_of_format_2s_manual_keeps_its_import_path():
    from torch_gibq.functional.grids import Grid as Released

    assert Released is Grid
