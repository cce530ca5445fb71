import re

import pytest
import torch
from support import run_python

from torch_gibq.recipes import cli
from torch_gibq.recipes.data.images.generated import generate_digits

WITHOUT_LIGHTNING = """
import os, sys
os.chdir(sys.argv[1])
sys.modules.update(dict.fromkeys(["lightning", "pytorch_lightning", "torchvision", "matplotlib"]))
from torch_gibq.recipes.cli import main
sys.exit(main(["demo"]))
"""


@pytest.mark.slow
def test_the_demo_keeps_its_accuracy_in_16_bytes_from_any_folder_and_writes_nothing(tmp_path):
    printed = run_python("-c", WITHOUT_LIGHTNING, tmp_path)
    (raw_bytes, unquantized), (packet_bytes, accuracy), *shorter = re.findall(r"([\d,.]+) +([\d.]+)%", printed)
    assert raw_bytes == f"{32 * 8 * 8 * 4:,}" and float(unquantized) > 98
    assert packet_bytes == "16" and float(accuracy) > 95
    assert [size for size, _ in shorter] == ["8", "4"] and float(accuracy) > float(shorter[1][1]) > 40
    packets = re.findall(r"(\d+) bytes ([0-9a-f]+)", printed)
    assert [len(bytes.fromhex(shown)) for _, shown in packets] == [min(int(length), 24) for length, _ in packets]
    assert len(packets) == 3 and not list(tmp_path.iterdir())


def test_a_bad_budget_is_refused_before_training(capsys):
    assert cli.main(["demo", "--bits", "-8"]) == 2
    printed = capsys.readouterr()
    assert "bits" in printed.err and not printed.out


def test_generated_digits_depend_on_their_seed_alone():
    images, digits = generate_digits(100, seed=1)
    torch.manual_seed(5)
    assert torch.equal(generate_digits(100, seed=1)[0], images)
    assert not torch.equal(generate_digits(100, seed=2)[0], images)
    assert set(digits.tolist()) == set(range(10))
