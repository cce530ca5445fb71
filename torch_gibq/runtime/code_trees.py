"""A code that is made of dataclasses, as JSON and arrays. A file can name no class but those listed here."""

import dataclasses
from typing import Any

import numpy as np

from torch_gibq._arrays import as_numpy, is_tensor
from torch_gibq.coding.codes.capped_causal import CappedCausalCode
from torch_gibq.coding.codes.causal import CausalCode
from torch_gibq.coding.codes.channels import ChannelCode
from torch_gibq.coding.codes.conditional import ConditionalCode
from torch_gibq.coding.codes.context import ContextCode
from torch_gibq.coding.codes.entropy import EntropyCode
from torch_gibq.coding.context.predictor import Weights
from torch_gibq.coding.entropy_model import NUM_CENTROIDS, EntropyModel
from torch_gibq.coding.files.latent_codes import DensityCode, PredictedCode, ScaleCode
from torch_gibq.coding.grid_coder import GridCoder
from torch_gibq.coding.grids import Grid, PricedGrid, TrellisGrid
from torch_gibq.coding.tokens import are_valid_tables
from torch_gibq.search.trellis_codes import STATE_COUNTS

_CODES = (
    EntropyCode,
    ConditionalCode,
    ContextCode,
    CausalCode,
    CappedCausalCode,
    DensityCode,
    ScaleCode,
    PredictedCode,
)
_CLASSES: dict[str, Any] = {
    kind.__name__: kind for kind in (*_CODES, GridCoder, Grid, PricedGrid, TrellisGrid, Weights)
}


def as_tree(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Return the JSON of a value, and add its arrays to ``arrays``. Raise ``ValueError`` for an unknown class."""
    if value is None or isinstance(value, bool | int | float):
        return value
    if is_tensor(value) or isinstance(value, np.ndarray):
        array = as_numpy(value)
        is_short = array.dtype == np.float64 and np.array_equal(array, array.astype(np.float32))
        name = f"tree.{len(arrays)}"
        arrays[name] = array.astype(np.float32 if is_short else array.dtype, order="C")
        return {"array": name, "dtype": str(array.dtype)}
    if type(value) in (list, tuple):
        return [as_tree(part, arrays) for part in value]
    name = type(value).__name__
    if _CLASSES.get(name) is not type(value):
        raise ValueError(f"the runtime cannot use the code {name}.")
    return {"class": name, "fields": {key: as_tree(part, arrays) for key, part in _fields_of(value).items()}}


def from_tree(tree: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Undo :func:`as_tree`. The compiled loops check no index, so what could take them astray is refused here."""
    if isinstance(tree, list):
        return tuple(from_tree(part, arrays) for part in tree)
    if not isinstance(tree, dict):
        return tree
    if "array" in tree:
        return arrays[tree["array"]].astype(tree["dtype"], copy=False)
    kind = _CLASSES[tree["class"]]
    fields = {key: from_tree(part, arrays) for key, part in tree["fields"].items()}
    if kind is GridCoder:
        return _checked_coder(**fields)
    if issubclass(kind, ChannelCode) and len({len(fields[key]) for key in ("mean", "axes", "octaves")}) > 1:
        raise ValueError("the channels of a code do not belong together")
    return kind(**fields)


def _fields_of(value: Any) -> dict[str, Any]:
    if isinstance(value, GridCoder):  # The rest follows from these.
        return {"grid": value.grid, "cdf": value.model.cdf, "centroids": value.model.centroids}
    if isinstance(value, Weights):
        return value._asdict()
    return {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}


def _checked_coder(grid: Grid, cdf: np.ndarray, centroids: np.ndarray) -> GridCoder:
    is_known = not isinstance(grid, TrellisGrid) or (grid.states in STATE_COUNTS and grid.stretch > 0)
    is_whole = cdf.shape[1:-1] == (grid.contexts,) and centroids.shape == (len(cdf), NUM_CENTROIDS)
    if not (is_known and is_whole and are_valid_tables(cdf) and np.isfinite(centroids).all()):
        raise ValueError("the coding tables do not belong together")
    return GridCoder.of(grid, EntropyModel.from_cdf(cdf, centroids))
