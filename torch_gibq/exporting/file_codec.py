"""Writes a ``LatentCodec``."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torch_gibq.codecs.codec import LatentCodec
from torch_gibq.codecs.probing import noise
from torch_gibq.coding.files.packet import Coding
from torch_gibq.coding.files.passes import Latent, Recorder
from torch_gibq.errors import warn
from torch_gibq.running.outputs import are_close
from torch_gibq.runtime.code_trees import as_tree
from torch_gibq.runtime.file_codec import INPUT, LATENT, PRIOR_FILE, Stage
from torch_gibq.runtime.folder import RECEIVER_FILE, SENDER_FILE, write_coder_file

from .latent_graphs import LatentsGraph, ReadingGraph
from .onnx_files import OnnxGraph, Shapes, write_graph
from .sizes import telling_sides

_TOLERANCE = 2e-3
_FEWEST_TRACED_TILES = 3
"""An exporter fixes a size of one, and takes two equal sizes for the same."""
_MOST_TRIED_PIXELS = 1 << 21


class FileCodecWriter:
    def __init__(self, codec: LatentCodec) -> None:
        if Coding.VERSION_2 in codec.codings:
            raise ValueError("cannot export a codec that was saved at format 2. Call requantize on its model again.")
        self._codec = codec
        geometry = codec.geometry
        axes = range(codec.form.axes)
        sizes = [[geometry.base + (axis == longer) for axis in axes] for longer in (None, *axes)]
        handed = [self._latents(self._noise(tiles)) for tiles in sizes]
        layouts = ([list(latent.values.shape) for latent in each] for each in handed)
        trials = tuple(trial._replace(layout=own) for trial, own in zip(geometry.trials, layouts, strict=True))
        self._shapes = dataclasses.replace(geometry, trials=trials)
        self._stages = [Stage(latent.density, _has_prior(latent)) for latent in handed[0]]
        self._priors = {PRIOR_FILE.format(index): index for index, each in enumerate(self._stages) if each.has_prior}
        self.graph_files = (SENDER_FILE, *self._priors, RECEIVER_FILE)
        self._arrays: dict[str, np.ndarray] = {}
        self._described = self._description()

    def write(self, folder: Path) -> None:
        codec = self._codec
        tiles = [max(codec.geometry.base, _FEWEST_TRACED_TILES) + axis for axis in range(codec.form.axes)]
        x = self._noise(tiles)
        latents = _named([latent.values for latent in self._latents(x)])
        free = dict.fromkeys([INPUT, *latents], range(2, x.dim()))
        reading = ReadingGraph(codec, self._shapes).eval()
        graphs = {SENDER_FILE: write_graph(LatentsGraph(codec).eval(), {INPUT: x}, free, folder / SENDER_FILE)}
        for name, count in (self._priors | {RECEIVER_FILE: len(latents)}).items():
            graphs[name] = write_graph(reading, dict(list(latents.items())[:count]), free, folder / name)

        guards = [functools.partial(self._holds, guard) for graph in graphs.values() for guard in graph.guards]
        most = _MOST_TRIED_PIXELS // int(np.prod(codec.geometry.strides))
        smallest = (codec.geometry.fewest_tiles,) * len(tiles)
        for size in {smallest, *telling_sides(tiles, guards, most, smallest[0])}:
            self._check(graphs, self._noise(size))
        write_coder_file(folder, self._described, self._arrays)
        if codec.expects_task:
            warn("The runtime's sender does not know the task, and spends its bytes on the input itself.")

    def _description(self) -> dict[str, Any]:
        codec = self._codec
        return {
            "kind": "files",
            "form": codec.form,
            "geometry": dataclasses.asdict(self._shapes),
            "kbps": codec.kbps,
            "has_side_latents": codec.has_side_latents,
            "stages": self._stages,
            "codes": [[each, codec.key(each), as_tree(codec.code(each), self._arrays)] for each in codec.codings],
            "densities": as_tree(codec.side_codes(has_floor=True), self._arrays),
        }

    def _noise(self, tiles: Sequence[int]) -> Tensor:
        geometry = self._codec.geometry
        values = noise(geometry.channels, self._sides(tiles))
        peak = self._codec.form.peak
        return values if peak is None else min(peak, 1) * (2 * values - 1)

    def _sides(self, tiles: Sequence[int]) -> list[int]:
        return [count * stride for count, stride in zip(tiles, self._codec.geometry.strides, strict=True)]

    def _latents(self, x: Tensor, answers: Sequence[Tensor] = ()) -> list[Latent]:
        recorder = Recorder(answers)
        with self._codec.running():
            self._codec.write_latents(recorder, x)
        return recorder.latents

    def _holds(self, guard: Any, tiles: Sequence[int]) -> bool:
        shapes: Shapes = {INPUT: (1, self._shapes.channels, *self._sides(tiles))}
        return guard({**shapes, **_named(self._shapes.at_tiles(tiles).layout)})

    def _check(self, graphs: dict[str, OnnxGraph], x: Tensor) -> None:
        for name, inputs, expected in self._expectations(x):
            try:
                actual = graphs[name].run(inputs)
            except ValueError as error:
                raise ValueError(f"cannot export this codec: its model's code fixes the size. {error}") from error
            if len(actual) != len(expected) or not all(map(are_close, actual, expected, [_TOLERANCE] * len(actual))):
                raise ValueError(
                    f"cannot export this codec: at a size of {tuple(x.shape[2:])}, {name} does not repeat its model."
                )

    def _expectations(self, x: Tensor) -> Iterator[tuple[str, dict[str, Tensor], Sequence[Tensor]]]:
        """The model is answered with rounded latents, which shows one whose later latents depend on the answers."""
        answers = [latent.values.round() for latent in self._latents(x)]
        handed = self._latents(x, answers)
        yield SENDER_FILE, {INPUT: x}, [latent.values for latent in handed]
        for name, index in self._priors.items():
            yield name, _named(answers[:index]), handed[index].prior
        with self._codec.running():
            output = self._codec.read_latents(Recorder(answers), self._codec.geometry.at(x.shape[2:]).layout)
        yield RECEIVER_FILE, _named(answers), [output]


def _has_prior(latent: Latent) -> bool:
    return latent.scales is not None and (latent.means is not None or not bool((latent.scales == 1).all()))


def _named(latents: Sequence[Any]) -> dict[str, Any]:
    return {LATENT.format(index): latent for index, latent in enumerate(latents)}
