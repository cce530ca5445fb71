"""Files from ``torch.save`` are opened in one place, which warns where torch cannot restrict them safely."""

import re
import warnings
from pathlib import Path

import pytest
import torch
from torch import nn

import torch_gibq as gibq

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("version", ["2.4.0", "2.6.0+cu124", "2.9.1", "2.10.0a0+git123"])
def test_an_unsafe_torch_warns_before_it_unpickles(version, tmp_path, monkeypatch):
    torch.save(nn.Linear(2, 2).state_dict(), tmp_path / "weights.pt")
    monkeypatch.setattr(torch, "__version__", version)
    monkeypatch.setattr(torch, "load", lambda *args, **kwargs: pytest.fail("it was unpickled"))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match=r"can run code.*torch 2\.10"):
            gibq.load(nn.Linear(2, 2), tmp_path / "weights.pt")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("version", "name"), [("2.10.0+cpu", "pickle"), ("3.0.0", "pickle"), ("2.4.0", "safetensors")])
def test_a_safe_torch_or_a_safe_file_gives_no_warning(version, name, tmp_path, monkeypatch):
    saved = nn.Linear(2, 2)
    torch.save(saved.state_dict(), tmp_path / "pickle")
    gibq.save(saved, tmp_path / "safetensors")
    monkeypatch.setattr(torch, "__version__", version)
    assert torch.equal(gibq.load(nn.Linear(2, 2), tmp_path / name).weight, saved.weight)


def test_no_other_module_calls_torchs_unpickler():
    sources = [*ROOT.glob("torch_gibq/**/*.py"), *ROOT.glob("recipes/**/*.py")]
    callers = [path for path in sources if re.search(r"\btorch\.load\(", path.read_text("utf-8"))]
    assert callers == [ROOT / "torch_gibq" / "formats" / "files.py"]
