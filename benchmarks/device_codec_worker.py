"""One side of ``benchmarks.device_codec``. It imports only what its codec needs."""

import json
import statistics
import sys
import time
from pathlib import Path

import numpy as np
from memory import peak_megabytes

from torch_gibq.recipes.codecs.opening import read_codec


def code_own(codec, folder: Path, name: str, launch: float) -> dict[str, float]:
    rows = []
    for index in range(len(list(folder.glob("*.input.npy")))):
        x = np.load(folder / f"{index}.input.npy")
        start = time.time()
        [file] = codec.compress(x)
        written = time.time()
        output = codec.decompress([file])
        rows.append((written - launch, written - start, time.time() - written, len(file)))
        (folder / f"{index}.{name}.gibq").write_bytes(file)
        np.save(folder / f"{index}.{name}.npy", np.asarray(output))
    starts, encoding, decoding, lengths = zip(*rows, strict=True)
    return {
        "start": starts[0],
        "megabytes": peak_megabytes(),
        "encode": statistics.median(encoding),
        "decode": statistics.median(decoding),
        "bytes": statistics.mean(lengths),
        "has_torch": "torch" in sys.modules,
    }


def read_others(codec, folder: Path, name: str) -> dict[str, float]:
    """A lost file raises an error."""
    ratios = []
    for path in folder.glob(f"*.{name}.gibq"):
        theirs = np.load(path.with_suffix(".npy"))
        error = np.asarray(codec.decompress([path.read_bytes()])) - theirs
        ratios.append(float(np.square(theirs).mean() / max(np.square(error).mean(), 1e-30)))
    return {"agreement": 10 * np.log10(min(ratios))}


if __name__ == "__main__":
    job, launch, folder, name, checkpoint, model = sys.argv[1:]
    arguments = (read_codec(model or None, checkpoint, None), Path(folder), name)
    print(json.dumps(code_own(*arguments, float(launch)) if job == "own" else read_others(*arguments)))
