"""Compiled nearest-code search: a fast screen in the input's precision, then an exact decision.

Codes are packed in groups of eight. The screen scores a tile of vectors, one to a SIMD lane, against
every code with ``|c|^2 / 2 - x.c``, and keeps for each vector its best group and the best score outside
that group. The decision measures the eight codes of that group directly in float64. If the rounding
error of the screen could hide a nearer code elsewhere, it measures them all. So the result depends on
neither the screen's rounding, the batch nor the thread count.

The inner loops are written in portable LLVM vector types, because the auto-vectoriser does not keep
a tile of sums in registers.
"""

import functools
import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, codegen, config

from torch_gibq._compiled import kernel, run_in_threads

GROUP = 8
# 3 registers of vectors against 4 codes take 12 sums and 4 operands: all 16 registers of AVX2. AVX-512 has twice
# as many, twice as wide. numba keeps a cache for each kind of CPU.
_HAS_AVX512 = "+avx512f" in (config.CPU_FEATURES or codegen.get_host_cpu_features())  # type: ignore[attr-defined]
REGISTER_BYTES, CODES_PER_PASS = (64, 8) if _HAS_AVX512 else (32, 4)
TILE_REGISTERS = 3
# Several tiles visit one block of codes while it is in the L2 cache.
TILES_PER_BATCH = 8
BLOCK_BYTES = 1 << 17
ORIGIN_SAMPLES = 64
# Under a millisecond of work is not worth waking a thread. A vector's fixed cost is counted in codes.
PRODUCTS_PER_THREAD = 1 << 24
OVERHEAD_IN_CODES = 100

# numba supplies the first argument of an intrinsic, which its annotations do not say.
intrinsic: Any = extending.intrinsic


class _Lanes:
    """Emits LLVM instructions on vectors of ``count`` numbers."""

    def __init__(self, builder: ir.IRBuilder, count: int) -> None:
        self.builder = builder
        self.count = count

    def address(self, pointer: ir.Value, offset: int) -> ir.Value:
        return self.builder.gep(pointer, [ir.IntType(64)(offset)])

    def row(self, pointer: ir.Value, index: ir.Value, length: int) -> ir.Value:
        return self.builder.gep(pointer, [self.builder.mul(index, index.type(length))])

    def load(self, pointer: ir.Value, register: int = 0) -> ir.Value:
        return self.builder.load(self._vector_pointer(pointer, register), align=1)

    def store(self, value: ir.Value, pointer: ir.Value, register: int = 0) -> None:
        self.builder.store(value, self._vector_pointer(pointer, register), align=1)

    def broadcast(self, scalar: ir.Value) -> ir.Value:
        blank = ir.VectorType(scalar.type, self.count)(ir.Undefined)
        first = self.builder.insert_element(blank, scalar, ir.IntType(32)(0))
        return self.builder.shuffle_vector(first, blank, ir.VectorType(ir.IntType(32), self.count)(None))

    def broadcast_from(self, pointer: ir.Value, offset: int = 0) -> ir.Value:
        return self.broadcast(self.builder.load(self.address(pointer, offset)))

    def multiply_add(self, a: ir.Value, b: ir.Value, addend: ir.Value) -> ir.Value:
        fusable = ("contract",)
        return self.builder.fadd(self.builder.fmul(a, b, flags=fusable), addend, flags=fusable)

    def if_less(self, a: ir.Value, b: ir.Value, then: ir.Value, otherwise: ir.Value) -> ir.Value:
        return self.builder.select(self.builder.fcmp_ordered("<", a, b), then, otherwise)

    def minimum(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self.if_less(a, b, a, b)

    def _vector_pointer(self, pointer: ir.Value, register: int) -> ir.Value:
        vector = ir.VectorType(pointer.type.pointee, self.count)
        return self.builder.bitcast(self.address(pointer, register * self.count), vector.as_pointer())


def _unpack(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> list[Any]:
    """Return an intrinsic's arguments, with ``.data`` and ``.shape`` on those that are arrays."""
    return [
        context.make_array(kind)(context, builder, value) if isinstance(kind, types.Array) else value
        for kind, value in zip(signature.args, arguments, strict=True)
    ]


def _emit_least_scores(lanes: _Lanes, tile: ir.Value, panel: ir.Value, width: ir.Value, first: int) -> list[Any]:
    """Emit one pass over the features; return each register's least score for codes ``first`` onward."""
    builder = lanes.builder
    codes = range(first, first + CODES_PER_PASS)
    half_norms = lanes.row(panel, width, GROUP)
    sums = [
        [cgutils.alloca_once_value(builder, lanes.broadcast_from(half_norms, code)) for code in codes]
        for _ in range(TILE_REGISTERS)
    ]
    with cgutils.for_range(builder, width) as feature:
        tile_row = lanes.row(tile, feature.index, TILE_REGISTERS * lanes.count)
        panel_row = lanes.row(panel, feature.index, GROUP)
        values = [lanes.load(tile_row, register) for register in range(TILE_REGISTERS)]
        for code in codes:
            weight = lanes.broadcast_from(panel_row, code)
            for value, totals in zip(values, sums, strict=True):
                total = totals[code - first]
                builder.store(lanes.multiply_add(value, weight, builder.load(total)), total)
    return [functools.reduce(lanes.minimum, map(builder.load, totals)) for totals in sums]


@intrinsic
def _fill_tile(typing_context: Any, rows: Any, first: Any, origin: Any, tile: Any) -> Any:
    """Write ``rows[first:] - origin`` down the columns of ``tile``, and their squared norms below.

    Past the end, the last row repeats.
    """

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
        rows, first, origin, tile = _unpack(context, builder, signature, arguments)
        lanes = _Lanes(builder, 8 * REGISTER_BYTES // signature.args[0].dtype.bitwidth)
        count, width = cgutils.unpack_tuple(builder, rows.shape)
        last = builder.sub(count, count.type(1))
        zeros = ir.VectorType(tile.data.type.pointee, lanes.count)(None)
        with cgutils.for_range(builder, count.type(TILE_REGISTERS)) as register:
            column = builder.mul(register.index, count.type(lanes.count))
            target = builder.gep(tile.data, [column])
            sources = []
            for lane in range(lanes.count):
                row = builder.add(builder.add(first, column), count.type(lane))
                row = builder.select(builder.icmp_signed("<", row, last), row, last)
                sources.append(builder.gep(rows.data, [builder.mul(row, width)]))
            norms = cgutils.alloca_once_value(builder, zeros)
            with cgutils.for_range(builder, width) as feature:
                values = zeros
                for lane, source in enumerate(sources):
                    value = builder.load(builder.gep(source, [feature.index]))
                    values = builder.insert_element(values, value, ir.IntType(32)(lane))
                values = builder.fsub(values, lanes.broadcast_from(builder.gep(origin.data, [feature.index])))
                lanes.store(values, lanes.row(target, feature.index, TILE_REGISTERS * lanes.count))
                builder.store(lanes.multiply_add(values, values, builder.load(norms)), norms)
            lanes.store(builder.load(norms), lanes.row(target, width, TILE_REGISTERS * lanes.count))

    return types.void(rows, types.intp, origin, tile), emit


@intrinsic
def _screen(typing_context: Any, tile: Any, panels: Any, scores: Any, groups: Any, start: Any, stop: Any) -> Any:
    """Score ``tile`` against ``panels[start:stop]``.

    Updates, for each lane, the best score ``scores[0]``, its group ``groups`` and the best score of any
    other group, ``scores[1]``.
    """

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
        tile, panels, scores, groups, start, stop = _unpack(context, builder, signature, arguments)
        lanes = _Lanes(builder, 8 * REGISTER_BYTES // signature.args[0].dtype.bitwidth)
        height = builder.extract_value(tile.shape, 0)
        width = builder.sub(height, height.type(1))
        # Updating the arrays in place would compile to masked stores, which are very slow on AMD.
        places = [
            place
            for register in range(TILE_REGISTERS)
            for place in (
                (scores.data, register),
                (scores.data, TILE_REGISTERS + register),
                (groups.data, register),
            )
        ]
        state = [cgutils.alloca_once_value(builder, lanes.load(*place)) for place in places]
        with cgutils.for_range(builder, stop, start=start) as group:
            panel = lanes.row(panels.data, builder.mul(group.index, height), GROUP)
            passes = [
                _emit_least_scores(lanes, tile.data, panel, width, first) for first in range(0, GROUP, CODES_PER_PASS)
            ]
            this_group = lanes.broadcast(builder.trunc(group.index, ir.IntType(32)))
            for register, minima in enumerate(zip(*passes, strict=True)):
                score = functools.reduce(lanes.minimum, minima)
                variables = state[3 * register : 3 * register + 3]
                best, runner_up, best_group = map(builder.load, variables)
                updated = (
                    lanes.minimum(best, score),
                    lanes.minimum(runner_up, lanes.if_less(best, score, score, best)),
                    lanes.if_less(score, best, this_group, best_group),
                )
                for value, variable in zip(updated, variables, strict=True):
                    builder.store(value, variable)
        for variable, place in zip(state, places, strict=True):
            lanes.store(builder.load(variable), *place)

    return types.void(tile, panels, scores, groups, types.intp, types.intp), emit


@intrinsic
def _distances(typing_context: Any, rows: Any, row: Any, codes: Any, group: Any) -> Any:
    """Return the squared float64 distances from ``rows[row]`` to the codes of ``group``, as a tuple."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        rows, row, codes, group = _unpack(context, builder, signature, arguments)
        lanes = _Lanes(builder, GROUP)
        doubles = ir.VectorType(ir.DoubleType(), GROUP)
        width = builder.extract_value(rows.shape, 1)
        vector = builder.gep(rows.data, [builder.mul(row, width)])
        panel = lanes.row(codes.data, builder.mul(group, width), GROUP)
        total = cgutils.alloca_once_value(builder, doubles(None))
        with cgutils.for_range(builder, width) as feature:
            difference = builder.fsub(
                builder.fpext(lanes.broadcast_from(builder.gep(vector, [feature.index])), doubles),
                builder.fpext(lanes.load(lanes.row(panel, feature.index, GROUP)), doubles),
            )
            builder.store(builder.fadd(builder.load(total), builder.fmul(difference, difference)), total)
        distances = [builder.extract_element(builder.load(total), ir.IntType(32)(i)) for i in range(GROUP)]
        return context.make_tuple(builder, signature.return_type, distances)

    return types.UniTuple(types.float64, GROUP)(rows, types.intp, codes, types.intp), emit


@kernel()
def _pack(rows: np.ndarray, codebook: np.ndarray, origin: np.ndarray, panels: np.ndarray, codes: np.ndarray) -> None:
    count, width = rows.shape
    samples = min(count, ORIGIN_SAMPLES)
    for sample in range(samples):
        row = rows[sample * count // samples]
        for feature in range(width):
            if abs(row[feature]) < np.inf:
                origin[feature] += row[feature] / samples
    for code in range(len(codes) * GROUP):
        group = code // GROUP
        slot = code % GROUP
        norm = 0.0
        for feature in range(width):
            codes[group, feature, slot] = codebook[code, feature] if code < len(codebook) else np.nan
            offset = origin[feature] - codes[group, feature, slot]
            panels[group, feature, slot] = offset
            norm += offset * offset
        panels[group, width, slot] = norm / 2
        if not panels[group, width, slot] < np.inf:  # Such a code must score inf, not NaN.
            for feature in range(width + 1):
                panels[group, feature, slot] = 0.0 if feature < width else np.inf


@kernel(inline="always")
def _nearest_in(rows: np.ndarray, row: int, codes: np.ndarray, start: int, stop: int) -> tuple[int, float]:
    """Return the first nearest code of groups ``start:stop``, and its squared distance."""
    nearest = 0
    least = np.inf
    for group in range(start, stop):
        distances = _distances(rows, row, codes, group)
        for slot in range(GROUP):
            if distances[slot] < least:
                nearest = group * GROUP + slot
                least = distances[slot]
    return nearest, least


@kernel()
def _search(
    rows: np.ndarray,
    origin: np.ndarray,
    panels: np.ndarray,
    codes: np.ndarray,
    tiles: np.ndarray,
    scores: np.ndarray,
    groups: np.ndarray,
    limits: tuple[float, float, float],
    indices: np.ndarray,
) -> None:
    count, width = rows.shape
    lanes = groups.shape[1]
    block = BLOCK_BYTES // panels.strides[0] + 1
    error, smallest, largest = limits
    for first in range(0, count, TILES_PER_BATCH * lanes):
        used = min(TILES_PER_BATCH, (count - first + lanes - 1) // lanes)
        for tile in range(used):
            _fill_tile(rows, first + tile * lanes, origin, tiles[tile])
            for lane in range(lanes):
                scores[tile, 0, lane] = scores[tile, 1, lane] = np.inf

        for start in range(0, len(panels), block):
            for tile in range(used):
                _screen(tiles[tile], panels, scores[tile], groups[tile], start, min(start + block, len(panels)))

        for tile in range(used):
            base = first + tile * lanes
            for lane in range(min(lanes, count - base)):
                group = groups[tile, lane]
                nearest, distance = _nearest_in(rows, base + lane, codes, group, group + 1)
                norm = np.float64(tiles[tile, width, lane])
                rival = norm + 2.0 * scores[tile, 1, lane]
                scale = norm + distance + smallest
                if not (rival - distance > error * scale and scale < largest):
                    nearest, _ = _nearest_in(rows, base + lane, codes, 0, len(codes))
                indices[base + lane] = nearest


def search(rows: np.ndarray, codebook: np.ndarray) -> np.ndarray:
    """Return the nearest code of each row. The arrays are C-contiguous, and both float32 or float64."""
    (count, width) = rows.shape
    dtype = rows.dtype
    num_groups = -(-len(codebook) // GROUP)
    lanes = TILE_REGISTERS * REGISTER_BYTES // rows.itemsize
    # A point amid the vectors: the screen's error grows with the distance from it.
    origin = np.zeros(width, dtype)
    # The screen reads `origin - code`, then half its squared norm; the decision reads the codes unchanged.
    panels = np.empty((num_groups, width + 1, GROUP), dtype)
    codes = np.empty((num_groups, width, GROUP), dtype)
    _pack(rows, codebook, origin, panels, codes)

    # With x measured from the origin and r its distance to the candidate, a rival has |c| <= |x| + r. So
    # the screen's squared distance to it is off by less than `error` (|x|^2 + r^2), if that sum is in range.
    precision = np.finfo(dtype)
    error = 4 * (width + 6) * float(precision.eps)
    limits = (error, float(precision.tiny / precision.eps), float(precision.max) / 8)
    indices = np.empty(count, np.int64)

    def search_part(start: int, stop: int) -> None:
        tiles = _aligned_empty((TILES_PER_BATCH, width + 1, lanes), dtype)
        scores = np.empty((TILES_PER_BATCH, 2, lanes), dtype)
        groups = np.zeros((TILES_PER_BATCH, lanes), np.int32)
        _search(rows[start:stop], origin, panels, codes, tiles, scores, groups, limits, indices[start:stop])

    cost_per_row = (len(codebook) + OVERHEAD_IN_CODES) * (width + 2)
    run_in_threads(search_part, count, grain=max(lanes, PRODUCTS_PER_THREAD // cost_per_row))
    return indices


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return an array that starts on a cache line, so that no register load straddles two."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + 64, np.uint8)
    return np.ndarray(shape, dtype, memory.data, -memory.ctypes.data % 64)
