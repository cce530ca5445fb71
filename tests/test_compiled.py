"""A cached kernel is used again only while all that went into it stays the same."""

import pytest
from support import run_python

SOURCES = {
    "__init__": "",
    "base": "BASE = 1",
    "constants": "from .base import BASE\nOFFSET = 10 * BASE",
    "unrelated": "VALUE = 1",
    "inner": "from torch_gibq._compiled import kernel\n@kernel()\ndef scaled(x):\n    return 2 * x",
    "outer": """
from torch_gibq._compiled import kernel
from loops.constants import OFFSET
from . import inner

@kernel()
def total(values, index):
    return inner.scaled(values[index]) + OFFSET
""",
}
PROGRAM = """
import sys, numpy
sys.path.insert(0, sys.argv[1])
from loops import outer, unrelated
try:
    print(outer.total(numpy.arange(4)[:2], int(sys.argv[2])), "cached" if outer.total.stats.cache_hits else "compiled")
except IndexError:
    print("out of bounds")
"""


@pytest.mark.slow
def test_a_change_to_a_called_kernel_a_constant_or_the_bounds_check_compiles_anew(tmp_path):
    package = tmp_path / "loops"
    package.mkdir()
    for name, source in SOURCES.items():
        (package / f"{name}.py").write_text(source)

    def edit(name, old, new):
        (package / f"{name}.py").write_text(SOURCES[name].replace(old, new))

    def result(index=1, check="0"):
        environment = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_BOUNDSCHECK": check}
        return run_python("-B", "-c", PROGRAM, tmp_path, index, **environment).strip()

    assert result() == "12 compiled"
    edit("unrelated", "1", "2")
    assert result() == "12 cached"
    edit("inner", "2 * x", "3 * x")
    assert result() == "13 compiled"
    edit("base", "1", "2")
    assert result() == "23 compiled"
    assert result(index=3, check="1") == "out of bounds"
