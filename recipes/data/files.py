"""Arrays from npz, CDF and HDF5 files. Whatever is wrong with a file becomes a ``DataError``."""

import pickle
import zipfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from torch_gibq.recipes.text import declared_encoding

from .names import report_unused, usual_name
from .task import DataError


def npz_keys(path: Path) -> list[str]:
    """The usual names of the arrays in an npz file."""
    return list(map(usual_name, _stored_names(path)))


def read_npz(
    path: Path, keys: Sequence[str], *, optional: Sequence[str] = (), reports_unused: bool = True
) -> dict[str, np.ndarray]:
    """The arrays of an npz file with these names, in any of their usual spellings.

    Pickled ones may hold NumPy arrays and plain containers only.
    """
    found = _stored_names(path)
    stored = {key: name for key in (*keys, *optional) if (name := _spelling(path, key, found)) is not None}
    if missing := [key for key in keys if key not in stored]:
        raise DataError(f"{path} holds {', '.join(found) or 'no arrays'}; it needs {', '.join(missing)}.")
    arrays = {}
    with _reading(path, "an npz file"), zipfile.ZipFile(path) as archive:
        for key, name in stored.items():
            with archive.open(f"{name}.npy") as stream:
                arrays[key] = _read_npy(stream)
    if reports_unused:
        report_unused(path, "arrays", [name for name in found if name not in stored.values()])
    return arrays


def is_text(path: Path) -> bool:
    with _reading(path, "a file of data"), path.open("rb") as file:
        opening = file.read(256)
    if path.suffix.lower() in (".csv", ".tsv") and not opening.startswith(b"PK"):
        return True
    has_mark = declared_encoding(opening) != "utf-8-sig"
    return len(opening) > 2 and (has_mark or all(byte >= 32 or byte in b"\t\r\n\x1a" for byte in opening))


def read_h5(path: Path, keys: Sequence[str]) -> dict[str, np.ndarray]:
    """The named data sets of an HDF5 file."""
    import h5py

    with _reading(path, "an HDF5 file"), h5py.File(path, "r") as file:
        found: list[str] = []
        file.visit(found.append)
        _require_keys(path, keys, found)
        return {key: np.asarray(file[key]) for key in keys}


def read_cdf(path: Path, key: str) -> np.ndarray:
    """One variable of a CDF file."""
    import cdflib

    with _reading(path, "a CDF file"):
        _check_cdf_length(path)
        file = cdflib.CDF(path)
        contents = file.cdf_info()
        _require_keys(path, [key], [*contents.zVariables, *contents.rVariables])
        return np.asarray(file.varget(key))


def finite_numbers(array: object, name: str) -> np.ndarray:
    """``array`` itself, if it is a non-empty array of finite real numbers."""
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "fiu":
        found = array.dtype if isinstance(array, np.ndarray) else type(array).__name__
        raise DataError(f"{name} holds values of type {found}; an array of real numbers is needed.")
    if array.size == 0 or array.ndim == 0:
        raise DataError(f"{name} has shape {array.shape}; an array of one row or more is needed.")
    if not (finite := np.isfinite(array)).all():
        raise DataError(
            f"{name} holds NaN or infinity, first in row {np.nonzero(~finite)[0][0]}; "
            "finite numbers are needed. Drop or fill those rows."
        )
    return array


def _stored_names(path: Path) -> list[str]:
    with _reading(path, "an npz file"), path.open("rb") as file:
        opening = file.read(len(npy.MAGIC_PREFIX))
    if opening == npy.MAGIC_PREFIX:
        raise DataError(f"{path} holds a single array. An npz of named arrays is needed; write it with numpy.savez.")
    if is_text(path):
        raise DataError(
            f"{path} is a text file, such as a CSV, which only gibq regress reads. An npz of named arrays is needed; "
            "write it with numpy.savez."
        )
    with _reading(path, "an npz file"), zipfile.ZipFile(path) as archive:
        return [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]


def _spelling(path: Path, key: str, found: Sequence[str]) -> str | None:
    """The stored name that stands for ``key``. Its own spelling comes first, and then its shortest form."""
    alike = [name for name in found if usual_name(name) == usual_name(key)]
    for spelling in (key, key.removesuffix("_train")):
        if spelling in alike:
            return spelling
    if len(alike) > 1:
        raise DataError(f"{path} holds {' and '.join(alike)}, each of which could be {key}. Name that one {key}.")
    return alike[0] if alike else None


def _require_keys(path: Path, keys: Sequence[str], found: Collection[str]) -> None:
    if missing := [key for key in keys if key not in found]:
        raise DataError(f"{path} holds {', '.join(found) or 'no arrays'}; it needs {', '.join(missing)}.")


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (DataError, MemoryError):
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise DataError(f"Cannot open {path} ({error.strerror or error}); {kind} is needed.") from error
    except _ForbiddenPickle as error:
        raise DataError(
            f"{path} holds a pickled {error}. Only NumPy arrays are admitted, since other objects can run "
            "code. Save the data again as arrays."
        ) from error
    except Exception as error:  # The parsers raise nearly any type on a damaged file.
        raise DataError(f"{path} is cut off, damaged or not {kind} ({error}). Download or write it again.") from error


def _check_cdf_length(path: Path) -> None:
    """cdflib reads past the end of a file without complaint, so compare with the length in its header."""
    size = path.stat().st_size
    with path.open("rb") as file:

        def read_field(offset: int, width: int) -> int:
            if offset + width > size:
                raise EOFError(f"its header points past its {size:,} bytes")
            file.seek(offset)
            return int.from_bytes(file.read(width), "big")

        width = 8 if read_field(0, 4) == 0xCDF30001 else 4  # Version 3 widened every offset.
        record = read_field(12 + width, width)
        if read_field(4, 4) == 0x0000FFFF:  # Not compressed: the record is the global descriptor.
            declared = read_field(record + 4 + 4 * width, width)
        else:  # The compression parameters, which follow the data.
            declared = record + read_field(record, width)
    if size < declared:
        raise EOFError(f"it has {size:,} of {declared:,} bytes")


def _read_npy(stream: IO[bytes]) -> np.ndarray:
    major, _ = npy.read_magic(stream)
    _, _, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        return np.asarray(_ArrayUnpickler(stream).load())
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


class _ForbiddenPickle(pickle.UnpicklingError):
    pass


class _ArrayUnpickler(pickle.Unpickler):
    """Rebuilds NumPy arrays and scalars and imports nothing, so NumPy 1 and 2 read each other's files."""

    def find_class(self, module: str, name: str) -> Any:
        match module.replace("numpy._core", "numpy.core"), name:
            case "numpy", "dtype":
                return np.dtype
            case "numpy", "ndarray":
                # Only ever an argument of _reconstruct. The class itself could turn bytes into pointers.
                return None
            case "numpy.core.multiarray", "_reconstruct":
                return lambda *_: np.empty(0)  # The pickled state then sets shape, type and values.
            case "numpy.core.multiarray", "scalar":
                return lambda dtype, data: np.frombuffer(data, dtype)[0]
            case "_codecs", "encode":  # How pickle protocol 2, used up to NumPy 1.16, spells bytes.
                return lambda text, _: text.encode("latin-1")
        raise _ForbiddenPickle(f"{module}.{name}")
