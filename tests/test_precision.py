"""torch's options cannot be put back as they were at the start, so the cases that set them run in new processes."""

import contextlib
import json
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from support import run_python

from torch_gibq._precision import full_precision

backends = torch.backends
DEVICES = {"cpu": "mkldnn", "cuda": "cuda"}
OPERATIONS = ("matmul", "conv", "rnn")
CHOICES = [
    lambda: None,
    lambda: setattr(backends, "fp32_precision", "tf32"),
    lambda: setattr(backends, "fp32_precision", "none"),
    lambda: backends.mkldnn.set_flags(_fp32_precision="bf16"),
    lambda: backends.mkldnn.set_flags(_fp32_precision="none"),
    lambda: setattr(backends.cudnn, "fp32_precision", "ieee"),
    lambda: setattr(backends.cudnn, "fp32_precision", "none"),
    lambda: torch.set_float32_matmul_precision("medium"),
    lambda: setattr(backends.cudnn, "allow_tf32", True),
    lambda: setattr(backends.cudnn.conv, "fp32_precision", "ieee"),
    lambda: setattr(backends.mkldnn.conv, "fp32_precision", "bf16"),
    lambda: setattr(backends, "fp32_precision", "ieee"),
]


def on(device):
    return SimpleNamespace(device=torch.device(device))


def options(backend):
    return [torch._C._get_fp32_precision_getter(backend, operation) for operation in OPERATIONS]


def everything():
    flags = []
    for read in (torch.get_float32_matmul_precision, lambda: backends.cudnn.allow_tf32):
        try:
            flags.append(read())
        except RuntimeError:
            flags.append("mixed")
    return [*flags, options("cuda"), options("mkldnn")]


def history(uses_context):
    """Make each choice in turn, and return what torch says after each."""
    states = []
    for choose in CHOICES:
        choose()
        for device, backend in DEVICES.items() if uses_context else ():
            with full_precision(on(device)):
                assert options(backend) == ["ieee"] * len(OPERATIONS)
        states.append(everything())
    return states


@pytest.mark.slow
def test_any_mix_of_options_is_overruled_and_then_behaves_as_if_untouched(tmp_path):
    for name in ("with", "without"):
        run_python(__file__, name, tmp_path / name)
    assert json.loads((tmp_path / "with").read_text()) == json.loads((tmp_path / "without").read_text())


def test_products_and_convolutions_are_exact_under_bfloat16_and_autocast():
    x = torch.randn(2, 64, 64, 64)
    weight = torch.randn(64, 64, 3, 3)

    def results():
        return x[0, 0] @ x[0, 1], torch.nn.functional.conv2d(x, weight)

    expected = results()
    with backends.mkldnn.flags(enabled=True, allow_tf32=None, fp32_precision="bf16"), torch.autocast("cpu"):
        assert not torch.equal(results()[1].float(), expected[1])
        with full_precision(x):
            torch.testing.assert_close(results(), expected, rtol=0, atol=0)


def test_overlapping_users_keep_the_setting_until_the_last_leaves_even_by_an_error():
    before = everything()
    first = contextlib.ExitStack()
    first.enter_context(full_precision(on("cuda")))
    with pytest.raises(KeyError), full_precision(on("cuda")):
        first.close()
        assert options("cuda") == ["ieee"] * len(OPERATIONS)
        raise KeyError
    assert everything() == before


if __name__ == "__main__":
    case, path = sys.argv[1:]
    Path(path).write_text(json.dumps(history(case == "with")))
