import json
import sys

import numpy as np
import pytest
from matplotlib.image import imread
from support import run_python

from torch_gibq.recipes import cli
from torch_gibq.recipes.flags import parse_flags, shipped_configs
from torch_gibq.recipes.regression import pose, synthetic
from torch_gibq.recipes.regression.network import NetworkSettings, make_quantizer

CONFIG = "# Größe\ntrain: true\nbits: [16, 24]\nnetwork:\n  learning_rate: 1e-2\ntrainer:\n  max_epochs: 3\n"


def gibq(*arguments):
    return cli.main(list(map(str, arguments)))


def results(folder):
    return json.loads((folder / "results.json").read_text())["results"]


def pose_flags(*arguments):
    return parse_flags("pose", pose.run, list(map(str, arguments)))


def test_help_lists_the_commands_without_importing_the_extras():
    script = (
        "import runpy, sys\n"
        "sys.modules.update(dict.fromkeys(['jsonargparse', 'lightning', 'matplotlib', 'numba']))\n"
        "runpy.run_module('torch_gibq.recipes', run_name='__main__')"
    )
    printed = run_python("-c", script, "--help")
    assert all(command in printed for command in cli.COMMANDS)


def test_a_missing_extra_is_named_with_its_remedy(monkeypatch, capsys):
    monkeypatch.delitem(sys.modules, "torch_gibq.recipes.flags")
    monkeypatch.setitem(sys.modules, "jsonargparse", None)
    assert gibq("pose") == 2
    assert "jsonargparse is not installed. Run: pip install 'torch_gibq[recipes]'" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("posse", "invalid choice: 'posse'"),
        ("pose --bitz 4", "--bitz"),
        ("pose --bits 24,48", "bits cannot be '24,48'. It takes a number, or a list"),
        ("pose --quantizer ECDQ", "It takes one of 'block_vq', 'context', 'd4'"),
        ("pose --out my runs", "Quote a value"),
        ("pose --bits -8", "-8"),
        ("pose --data nowhere.npz", "nowhere.npz"),
        ("pose --config nothing", "pose_quick"),
        ("pose --quantizer vmivq", "Add --train"),
        ("pose --trainer.max_epochs 2", "Add --train"),
        ("pose --train --network.width 0", "width"),
        ("pose --train --network.num_blocks 2", "each of 2 blocks 24"),
        ("pose --train --network.latent_features 7", "multiple of num_blocks"),
        ("synthetic --gaussian.targets 200", "n_y=200"),
        ("synthetic --data a.npz --gaussian.inputs 80", "only one"),
        ("synthetic --train --train_samples 99 --test_samples 9 --trainer.max_epoch 2", "max_epoch"),
        ("synthetic --train --train_samples 99 --test_samples 9 --trainer.accelerator abacus", "abacus"),
    ],
)
def test_bad_input_ends_in_one_line_that_names_it(arguments, cause, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert gibq(*arguments.split()) == 2
    (line,) = [line for line in capsys.readouterr().err.splitlines() if not line.startswith("Training")]
    assert line.startswith("gibq: error:")
    assert cause in line


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_flags_override_a_config_as_windows_saves_it(encoding, tmp_path):
    path = tmp_path / "run.yaml"
    path.write_bytes(CONFIG.replace("\n", "\r\n").encode(encoding))
    flags = pose_flags("--bits", 8, 40, "--trainer.devices=2", "--config", path, "--network.cca_init")
    assert (flags["train"], flags["bits"]) == (True, [8, 40])
    assert flags["trainer"] == {"max_epochs": 3, "devices": 2}
    assert (flags["network"].learning_rate, flags["network"].cca_init) == (0.01, True)


@pytest.mark.parametrize(
    ("content", "name", "value"),
    [
        ("seed: 010", "seed", 10),
        ("bits: [024, 1e2]", "bits", [24, 100]),
        ("out: 2024-01-02", "out", "2024-01-02"),
        ("trainer.max_time: 1:12:30:00", "trainer", {"max_time": "1:12:30:00"}),
        ("network:", "network", NetworkSettings()),
    ],
)
def test_a_config_means_what_it_seems_to(content, name, value, tmp_path):
    (tmp_path / "run.yaml").write_text(content)
    assert pose_flags("--config", tmp_path / "run.yaml")[name] == value


def test_a_later_config_changes_only_what_it_names(tmp_path):
    (tmp_path / "run.yaml").write_text("trainer:\n  devices: 2\n")
    flags = pose_flags("--config", "pose_quick", tmp_path / "run.yaml", "--trainer.fast_dev_run")
    assert flags["trainer"] == {"max_epochs": 2, "devices": 2, "fast_dev_run": True}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CONFIG.encode("cp1252"), "line 1 .* UTF-8"),
        (b"bits: 8\n\ttrain: true\n", "line 2 .* not valid YAML"),
        (b"bits: 8\nbits: 16\n", "line 2 .* twice"),
        (b"- 48\n", "flag: value"),
    ],
)
def test_an_unreadable_config_is_refused_with_the_cause(content, cause, tmp_path):
    (tmp_path / "run.yaml").write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        pose_flags("--config", tmp_path / "run.yaml")


@pytest.mark.parametrize(("command", "module"), [("pose", pose), ("synthetic", synthetic)])
def test_shipped_configs_spend_their_whole_budgets(command, module):
    names = shipped_configs(command)
    assert {f"{command}_quick", f"{command}_paper"} <= set(names)
    for name in names:
        flags = parse_flags(command, module.run, ["--config", name])
        for bits in np.atleast_1d(flags["bits"]).tolist():
            quantizer = make_quantizer(flags["quantizer"], bits, flags["network"])
            assert quantizer.num_blocks * quantizer.bits_per_block == bits


@pytest.mark.slow
def test_synthetic_reports_the_closed_form_bound_of_the_given_covariances(tmp_path):
    np.savez(tmp_path / "model.npz", cov_x=np.eye(8), cov_y=np.eye(8), cov_xy=0.9 * np.eye(8))
    sizes = ("--train_samples", 4000, "--test_samples", 4000)
    assert gibq("synthetic", "--data", tmp_path / "model.npz", "--bits", 16, *sizes, "--out", tmp_path) == 0
    *coded, unquantized = results(tmp_path)
    assert unquantized["nmse"] == pytest.approx(0.19, rel=0.03)
    assert len(coded) == 2
    for row in coded:
        assert row["bits"] == pytest.approx(16, rel=0.03)
        assert row["bound_nmse"] == pytest.approx(0.19 + 0.81 * 4 ** (-row["bits"] / 8))
        assert row["cost"] == pytest.approx(row["bits"] / (4 * np.log2(0.81 / (row["nmse"] - 0.19))))
    assert imread(tmp_path / "rate.png").std() > 0


@pytest.mark.slow
def test_pose_says_when_its_skeletons_are_generated(tmp_path, capsys):
    assert gibq("pose", "--views", 1, "--bits", 24, "--out", tmp_path) == 0
    printed = capsys.readouterr().out
    assert "generated skeletons, not real poses" in printed
    for row in results(tmp_path):
        assert f"{row['mpjpe']:.1f}" in printed
        by_action = [errors["mpjpe"] for errors in row["actions"].values()]
        assert min(by_action) < row["mpjpe"] < max(by_action)
    assert imread(tmp_path / "skeletons.png").std() > 0


@pytest.mark.slow
def test_training_prints_its_results_without_its_progress(few_poses, tmp_path, capsys):
    assert gibq("pose", "--config", "pose_quick", "--bits", 16, "--data", few_poses, "--out", tmp_path) == 0
    printed = capsys.readouterr()
    assert "Epoch" in printed.err
    assert "Epoch" not in printed.out
    assert all(f"{row['mpjpe']:.1f}" in printed.out for row in results(tmp_path))


@pytest.mark.slow
def test_the_linear_codec_reaches_88_mm_on_motion_capture(reference_data, tmp_path):
    assert gibq("pose", "--data", reference_data / "cmu_pose17.npz", "--bits", 48, "--out", tmp_path) == 0
    mse, mi, unquantized = results(tmp_path)
    assert unquantized["mpjpe"] == pytest.approx(74.1, abs=0.1)
    assert unquantized["mpjpe"] < mse["mpjpe"] <= 88 < mi["mpjpe"]
    assert mse["bits"] == pytest.approx(48, rel=0.05)
