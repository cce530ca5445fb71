import pickle
import zipfile
from fractions import Fraction

import numpy as np
import pytest

from torch_gibq.recipes.data import DataError
from torch_gibq.recipes.data.files import read_cdf, read_npz


@pytest.mark.parametrize("protocol", [2, 3])
@pytest.mark.parametrize("module", [b"numpy.core", b"numpy._core"])
def test_pickled_arrays_of_every_numpy_version_are_read(tmp_path, protocol, module):
    poses = np.random.default_rng(0).normal(size=(4, 3)).astype(np.float32)
    stored = np.array({"S1": [poses], "left": [np.int64(4)]})
    payload = pickle.dumps(stored, protocol).replace(b"numpy._core", b"numpy.core")
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("value.npy", "w") as stream:
        np.lib.format.write_array_header_1_0(stream, np.lib.format.header_data_from_array_1_0(stored))
        stream.write(payload.replace(b"numpy.core", module))
    loaded = read_npz(tmp_path / "a.npz", ["value"])["value"].item()
    np.testing.assert_array_equal(loaded["S1"][0], poses, strict=True)
    assert loaded["left"] == [4]


@pytest.mark.parametrize(("value", "name"), [(Fraction(1, 2), "fractions.Fraction"), (np.load, "numpy.*load")])
def test_other_pickled_objects_are_refused_by_name(tmp_path, value, name):
    np.savez(tmp_path / "a.npz", value={"S1": value})
    with pytest.raises(DataError, match=f"holds a pickled {name}"):
        read_npz(tmp_path / "a.npz", ["value"])


@pytest.mark.slow
@pytest.mark.parametrize("compression", [0, 6])
def test_a_cdf_cut_anywhere_is_refused(miniature, tmp_path, compression):
    path, poses = tmp_path / "take.cdf", np.arange(6 * 64).reshape(6, 64)
    miniature.write_cdf(path, poses, compression=compression)
    whole = path.read_bytes()
    np.testing.assert_array_equal(read_cdf(path, "Pose").reshape(6, 64), poses)
    for length in range(len(whole)):
        path.write_bytes(whole[:length])
        with pytest.raises(DataError, match="cut off"):
            read_cdf(path, "Pose")
