"""What every writer promises, tried on the shared functions and on the library's calls."""

import errno
import io
import os
import stat

import pytest
import safetensors.torch
import torch
from torch import nn

import torch_gibq as gibq
from torch_gibq._files import SAFETENSORS, write_atomically, writing_folder
from torch_gibq.surgery.sweeping import Sweep, SweepPoint

pytestmark = pytest.mark.skipif(os.name != "posix", reason="it needs the permissions and links of POSIX")

SWEEP = Sweep([SweepPoint("0", 16, 2.0, 0.5), SweepPoint("0", 32, 4.0, 0.7)], "accuracy", 0.9)


def save(path, **options):
    gibq.save(nn.Linear(3, 2), path, **options)


def plot(path, **options):
    pytest.importorskip("matplotlib")
    SWEEP.plot(path, **options)


WRITERS = pytest.mark.parametrize(("write", "name"), [(save, "model.bin"), (plot, "rate.png")])


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


def fill_the_disk(monkeypatch, after_files=0):
    allowed = [None] * after_files

    def fsync(descriptor):
        if not allowed:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        allowed.pop()

    monkeypatch.setattr(os, "fsync", fsync)


@pytest.fixture
def umask():
    earlier = os.umask(0o027)
    yield
    os.umask(earlier)


@pytest.mark.slow
@WRITERS
def test_a_new_file_follows_the_umask_and_an_earlier_one_keeps_its_mode(write, name, tmp_path, umask):
    path = tmp_path / name
    write(path)
    assert mode_of(path) == 0o640
    for mode in (0o600, 0o664):
        path.chmod(mode)
        os.utime(path, (0, 0))
        write(path)
        assert mode_of(path) == mode
        assert path.stat().st_mtime > 0


def test_the_content_of_a_private_file_is_never_in_a_more_open_one(tmp_path, monkeypatch):
    path = tmp_path / "file"
    path.touch(0o600)
    modes = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: modes.append(stat.S_IMODE(os.fstat(descriptor).st_mode)))
    write_atomically(path, b"secret")
    assert modes == [0o600]


def test_an_earlier_file_keeps_its_owner_and_group(tmp_path):
    if os.geteuid() != 0:
        pytest.skip("only root can give a file away")
    path = tmp_path / "file"
    path.touch()
    os.chown(path, 1234, 5678)
    write_atomically(path, b"new")
    assert (path.stat().st_uid, path.stat().st_gid) == (1234, 5678)


@WRITERS
def test_a_link_is_followed_even_before_its_target_exists(write, name, tmp_path):
    (tmp_path / "store").mkdir()
    link = tmp_path / name
    link.symlink_to("store/target")
    for _ in range(2):
        write(link)
        assert link.is_symlink()
        assert (tmp_path / "store" / "target").stat().st_size > 0


def test_another_hard_link_keeps_the_earlier_content(tmp_path):
    (tmp_path / "file").write_bytes(b"old")
    os.link(tmp_path / "file", tmp_path / "backup")
    write_atomically(tmp_path / "file", b"new")
    assert (tmp_path / "file").read_bytes() == b"new"
    assert (tmp_path / "backup").read_bytes() == b"old"


@WRITERS
def test_a_file_of_another_kind_is_replaced_only_on_request(write, name, tmp_path):
    path = tmp_path / name
    path.write_bytes(b"\x89PNG\r\n\x1a\n a photo")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write(path)
    assert path.read_bytes().endswith(b"a photo")
    write(path, overwrite=True)
    assert not path.read_bytes().endswith(b"a photo")


def test_a_damaged_safetensors_file_can_be_saved_anew(tmp_path):
    path = tmp_path / "model.safetensors"
    path.write_bytes(b"cut")
    save(path)
    assert safetensors.torch.load_file(path)["weight"].shape == (2, 3)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["svg", "pdf", "eps", "JPG", "tiff", "webp"])
def test_a_plot_in_any_format_replaces_an_earlier_one(suffix, tmp_path):
    path = tmp_path / f"rate.{suffix}"
    plot(path)
    first = path.stat().st_ino
    plot(path)
    assert path.stat().st_ino != first


def test_a_plot_is_a_png_where_no_name_says_otherwise(tmp_path):
    file = io.BytesIO()
    plot(file)
    plot(tmp_path / "rate")
    assert file.getvalue() == (tmp_path / "rate.png").read_bytes()


@WRITERS
def test_a_full_disk_is_named_and_leaves_the_earlier_file_alone(write, name, tmp_path, monkeypatch):
    path = tmp_path / name
    write(path)
    earlier = path.read_bytes()
    fill_the_disk(monkeypatch)
    with pytest.raises(OSError, match=f"No space left.*{name}"):
        write(path)
    assert path.read_bytes() == earlier
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("make", "message"),
    [(os.mkdir, "is a folder"), (os.mkfifo, "a pipe"), (lambda path: path.symlink_to(path), "loop of links")],
)
def test_what_is_no_file_is_never_replaced(make, message, tmp_path):
    make(tmp_path / "place")
    with pytest.raises(OSError, match=message):
        save(tmp_path / "place", overwrite=True)
    assert not (tmp_path / "place").is_file()


def test_the_files_of_a_folder_change_together_or_not_at_all(tmp_path, monkeypatch):
    folder = tmp_path / "new" / "folder"

    def write(value):
        with writing_folder(folder, {"a": SAFETENSORS, "b": SAFETENSORS}) as scratch:
            for name in "ab":
                safetensors.torch.save_file({"value": torch.tensor(value)}, scratch / name)

    def values():
        return {path.name: safetensors.torch.load_file(path)["value"].item() for path in folder.iterdir()}

    write(1)
    write(2)
    fill_the_disk(monkeypatch, after_files=1)
    with pytest.raises(OSError, match="No space left"):
        write(3)
    assert values() == {"a": 2, "b": 2}

    (folder / "b").write_text("notes")
    with pytest.raises(FileExistsError, match="is not a safetensors file"):
        write(4)
