"""A quantizer's code as an exported folder holds it. docs/formats.md lists the entries."""

from typing import Any, NamedTuple

import numpy as np

from torch_gibq._arrays import as_numpy
from torch_gibq.coding.codes.capped import CappedCode
from torch_gibq.coding.codes.codebook import Blocks, CodebookCode
from torch_gibq.coding.codes.features import FeatureCode
from torch_gibq.coding.codes.fixed import FixedCode
from torch_gibq.coding.entropy_model import NUM_CENTROIDS, EntropyModel
from torch_gibq.coding.grid_coder import GridCoder, count_contexts
from torch_gibq.coding.grids import D4Grid, Grid, PricedGrid, TrellisGrid, kind_of
from torch_gibq.coding.tokens import are_valid_tables
from torch_gibq.search import grid_kinds
from torch_gibq.search.trellis_codes import PRICED_SYMBOLS, STATE_COUNTS

from .code_trees import as_tree, from_tree


class StoredCode(NamedTuple):
    settings: dict[str, Any]
    """Plain JSON."""
    arrays: dict[str, np.ndarray]

    @classmethod
    def of(cls, code: FeatureCode) -> "StoredCode":
        """Store a layer's code, or raise ``ValueError`` if the runtime could not build it again."""
        if type(code) not in _WRITERS:
            arrays: dict[str, np.ndarray] = {}
            return cls({"name": "tree", "tree": as_tree(code, arrays)}, arrays)
        settings, arrays = _WRITERS[type(code)](code)
        return cls(settings, {name: as_numpy(array).copy("C") for name, array in arrays.items()})

    def build(self, cap: int | None) -> FeatureCode:
        """Return the code on arrays, or raise ``ValueError`` or ``LookupError`` if the entries do not make one."""
        if self.settings["name"] == "tree":
            return from_tree(self.settings["tree"], self.arrays)
        if self.settings["name"] == "codebooks":
            return _read_codebooks(self.arrays)
        code = _read_features(self.settings, self.arrays)
        return code if cap is None else CappedCode.of(code, cap)


def _write_features(code: FixedCode) -> tuple[dict[str, Any], dict[str, Any]]:
    coder = code.coder
    settings = {
        "name": "features",
        "kind": kind_of(coder.grid, "the runtime"),
        "states": getattr(coder.grid, "states", STATE_COUNTS[0]),
        "machine": coder.machine(len(code.sent)),
        "seed": code.seed,
        "is_capped": isinstance(code, CappedCode),
    }
    arrays = {name: getattr(code, name) for name in ("mean", "sent", "step", "spread", "tables")}
    arrays["cdf"] = coder.model.cdf
    arrays["centroids"] = coder.model.centroids
    arrays["cells"] = np.zeros(0, np.float32) if coder.search_costs is None else coder.search_costs.ravel()
    return settings, arrays


def _read_features(settings: dict[str, Any], arrays: dict[str, np.ndarray]) -> FixedCode:
    grid = _read_grid(settings, is_priced=arrays["cells"].size > 0)
    _check_features(grid, settings["seed"] is not None, **arrays)
    costs = None
    if isinstance(grid, PricedGrid):
        costs = arrays["cells"].reshape(len(arrays["cdf"]), grid.contexts, 2 * PRICED_SYMBOLS + 1, 2)
    coder = GridCoder(grid, EntropyModel.from_cdf(arrays["cdf"], arrays["centroids"]), costs)
    # float64 holds this product exactly, so the code gets the stored spread back.
    deviation = arrays["spread"].astype(np.float64) * arrays["step"]
    return FixedCode(
        coder, arrays["mean"], arrays["sent"], arrays["step"], deviation, arrays["tables"], settings["seed"]
    )


def _read_grid(settings: dict[str, Any], is_priced: bool) -> Grid:
    if settings["kind"] == grid_kinds.INTEGERS:
        return PricedGrid() if is_priced else Grid()
    if settings["kind"] == grid_kinds.D4:
        return D4Grid()
    stretch = settings["machine"][2]
    if settings["kind"] != grid_kinds.TRELLIS or settings["states"] not in STATE_COUNTS or stretch < 1:
        raise ValueError("its grid is unknown")
    return TrellisGrid(settings["states"], stretch)


def _check_features(grid: Grid, has_dither: bool, *, cdf: np.ndarray, **arrays: np.ndarray) -> None:
    """The compiled loops check no index."""
    is_sound = (
        are_valid_tables(cdf)
        and cdf.shape[1:-1] == (count_contexts(grid, has_dither),)
        and arrays["centroids"].shape == (len(cdf), NUM_CENTROIDS)
        and len({arrays[name].shape for name in ("sent", "step", "spread", "tables")}) == 1
        and all(np.isfinite(array).all() for array in arrays.values())
    )
    if not is_sound:
        raise ValueError("the coding tables do not belong together")


def _write_codebooks(code: CodebookCode) -> tuple[dict[str, Any], dict[str, Any]]:
    blocks = code.blocks
    slots = np.arange(blocks.count * blocks.width)
    places = slots if blocks.places is None else as_numpy(blocks.places)
    members = np.full_like(slots, -1)
    members[places] = np.arange(len(places))
    members = members.reshape(blocks.count, blocks.width)
    means = np.zeros(members.shape, np.float32) if code.means is None else code.means
    arrays = {"members": members, "places": places, "codebooks": code.codebooks, "means": means, "usual": code.usual}
    return {"name": "codebooks"}, arrays


def _read_codebooks(arrays: dict[str, np.ndarray]) -> CodebookCode:
    members = arrays["members"]
    books, size, width = arrays["codebooks"].shape
    count = len(members) if books == 1 else books
    if not size or not members.shape == arrays["means"].shape == (count, width):
        raise ValueError("the codebooks and the blocks do not belong together")
    # The padding is stored as -1, which picks the zero that ``Blocks`` puts after the features.
    blocks = Blocks(count, width, members, arrays["places"])
    # A code without means stores zeros for them, and has other usual values.
    has_means = np.array_equal(blocks.ungroup(arrays["means"]), arrays["usual"])
    return CodebookCode(blocks, arrays["codebooks"], arrays["means"] if has_means else None)


_WRITERS: dict[type, Any] = {FixedCode: _write_features, CappedCode: _write_features, CodebookCode: _write_codebooks}
