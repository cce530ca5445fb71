import json
import math
import shutil

import numpy as np
import pytest
import torch
from matplotlib.image import imread

from torch_gibq import Moments
from torch_gibq._files import write_atomically
from torch_gibq.recipes import cli, paper
from torch_gibq.recipes.data import gaussian_model
from torch_gibq.recipes.flags import parse_flags
from torch_gibq.recipes.paper import allocation, blocks
from torch_gibq.recipes.paper.problems import GaussianProblem
from torch_gibq.recipes.paper.store import Store
from torch_gibq.recipes.regression.module import TaskModule
from torch_gibq.theory.information import task_distortion_bound

TINY = ("--points", 2, "--train_samples", 2000, "--test_samples", 2000)
TINY_NETWORKS = ("--bits_per_block", 3, "--network.width", 8, "--trainer.max_epochs", 2)


def gibq_paper(out, *flags):
    return cli.main(["paper", "--out", *map(str, (out, *TINY, *flags))])


def report(folder, figure):
    return json.loads((folder / f"figure{figure}.json").read_text())


def rows(folder, figure, **values):
    found = [row for row in report(folder, figure)["results"] if values.items() <= row.items()]
    assert found
    return found


def row(folder, figure, **values):
    (found,) = rows(folder, figure, **values)
    return found


@pytest.fixture(scope="module")
def out(tmp_path_factory, few_poses):
    """A whole run, with a smaller model behind figures 3 to 5 to keep their many fits short."""
    folder = tmp_path_factory.mktemp("paper")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(allocation, "INPUTS", 14)
        patch.setattr(allocation, "TARGETS", 12)
        patch.setattr(allocation, "_LATENT_SIZES", (6, 12))
        patch.setattr(allocation, "_LATENT_SIZE_BUDGETS", (24,))
        patch.setattr(allocation, "_BUDGETS", (24,))
        patch.setattr(allocation, "_HEAT_MAP_BUDGETS", (12, 16))
        assert gibq_paper(folder, "--data", few_poses, *TINY_NETWORKS) == 0
    return folder


@pytest.fixture
def one_layout(monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCKS_BY_LATENT_SIZE", {36: 12})


@pytest.mark.slow
@pytest.mark.parametrize("figure", range(1, 9))
def test_each_figure_has_a_picture_with_data_in_it_and_its_numbers(out, figure):
    pixels = imread(out / f"figure{figure}.png")[..., :3]
    assert (np.ptp(pixels, axis=-1) > 0.2).sum() > 500  # Axes and text are grey.
    assert report(out, figure)["settings"]["test_samples"] == 2000
    assert all(0 < result["nmse"] < 2 for result in rows(out, figure))


@pytest.mark.slow
@pytest.mark.parametrize(("quantizer", "second_moment", "gap_db"), [("ecdq", 1 / 12, 1.53), ("d4", 0.0766, 1.17)])
def test_the_gaps_approach_those_of_the_lattices(out, quantizer, second_moment, gap_db):
    result = row(out, 1, quantizer=quantizer, budget=320)
    assert result["second_moment"] == pytest.approx(second_moment, rel=0.01)
    assert gap_db - 0.05 < result["long_packet_gap_db"] < gap_db + 0.2
    # Ending on a byte costs 2.6 bits, and a bit for each of the 40 features is worth 6.02 dB.
    assert result["gap_db"] - result["long_packet_gap_db"] == pytest.approx(2.6 / 40 * 6.02, abs=0.1)


@pytest.mark.slow
def test_additive_noise_predicts_the_task_error(out):
    for result in rows(out, 2):
        assert result["nmse"] == pytest.approx(result["additive_noise_nmse"], rel=0.02)
        assert result["ideal_quantizer_nmse"] < result["additive_noise_nmse"]


@pytest.mark.slow
def test_budgets_are_spent_in_their_own_count_and_no_rule_beats_the_bound(out):
    model = gaussian_model(14, 12)
    moments = Moments.from_covariances(model.cov_x, model.cov_y, model.cov_xy)
    for result in rows(out, 3):
        spent = result["bits" if result["accounting"] == "real" else "nominal_bits"]
        assert spent == pytest.approx(result["budget"], rel=0.03)
        assert result["bits"] > result["nominal_bits"] + 2.6
        assert result["nmse"] > task_distortion_bound(moments, result["bits"])


@pytest.mark.slow
def test_the_mi_rule_has_its_known_figures_on_the_full_sized_model():
    result = allocation.scalar_codec(GaussianProblem(100, 70, 100, 5000, seed=0), "nominal", "mi", 100, 70)
    assert result["active_features"] == 52
    assert result["bits"] == pytest.approx(116.7 + 2.6, abs=0.8)
    assert result["nmse"] == pytest.approx(0.2727, rel=0.01)


@pytest.mark.slow
def test_truncating_keeps_the_first_features_bits_and_loses_the_rest(out):
    point = {"accounting": "nominal", "budget": 24}
    whole = row(out, 4, **point, rule="mi", latent_size=12)["bits_by_feature"]
    assert sum(whole[6:]) > 1
    truncated = row(out, 4, **point, rule="mi_truncated", latent_size=6)["bits_by_feature"]
    assert truncated == pytest.approx(whole[:6] + [0] * 6, abs=1e-3)
    assert row(out, 4, **point, rule="mi", latent_size=6)["nominal_bits"] == pytest.approx(24, abs=1e-3)


@pytest.mark.slow
def test_the_matched_gib_rule_has_the_bottlenecks_own_rates_when_bits_are_left_over(out):
    point = {"accounting": "nominal", "budget": 16}
    size = int(row(out, 5, **point, rule="mi")["active_features"])
    model = gaussian_model(14, 12)
    explained = torch.linalg.solve(model.cov_x, model.cov_xy) @ torch.linalg.solve(model.cov_y, model.cov_xy.T)
    eigenvalues = (1 - torch.linalg.eigvals(explained).real).sort().values[:12]
    powers = ((1 - eigenvalues) / (1 - eigenvalues[size - 1]) - 1) / eigenvalues
    expected = powers.clamp(min=1).log2() / 2
    assert 0 < expected.sum() < 16
    assert row(out, 5, **point, rule="gib")["bits_by_feature"] == pytest.approx(expected.tolist(), abs=0.02)


@pytest.mark.slow
def test_contiguous_blocks_grow_and_lose_to_interleaved_ones(out):
    contiguous, interleaved = (row(out, 7, permutation=name) for name in ("contiguous", "interleaved"))
    assert interleaved["nmse"] < contiguous["nmse"]
    assert contiguous["block_sizes"][0] < 3 < contiguous["block_sizes"][-1]
    assert sum(contiguous["block_sizes"]) == sum(interleaved["block_sizes"]) == 36


@pytest.mark.slow
def test_both_block_codecs_send_the_papers_layouts_in_whole_bytes(out):
    for model in ("gmi_vq", "vmi_vq"):
        results = rows(out, 8, data="poses", model=model)
        assert [result["nominal_bits"] for result in results] == [27, 24, 36]
        assert all(result["bits"] == 8 * math.ceil(result["nominal_bits"] / 8) for result in results)
    assert sum(row(out, 8, data="poses", model="gmi_vq", latent_size=36)["block_sizes"]) == 34
    assert row(out, 8, data="gaussian", model="unquantized_linear")["nmse"] == pytest.approx(0.2, abs=0.02)


@pytest.mark.slow
def test_an_interrupted_run_keeps_its_points_and_ends_as_an_unbroken_one(out, tmp_path, monkeypatch, capsys):
    evaluate, calls = blocks.evaluate, []

    def interrupt_the_third(*arguments):
        calls.append(arguments)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return evaluate(*arguments)

    monkeypatch.setattr(blocks, "evaluate", interrupt_the_third)
    assert gibq_paper(tmp_path, "--figures", 6) == 130
    assert gibq_paper(tmp_path, "--figures", 6) == 0
    assert "Measured 4 points and reused 2" in capsys.readouterr().out
    assert rows(tmp_path, 6) == rows(out, 6)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["figure6.json", "figure6.png", "parts"]


@pytest.mark.slow
def test_an_interrupted_network_continues_from_its_checkpoint(out, few_poses, tmp_path, one_layout, monkeypatch):
    start_epoch, epochs = TaskModule.on_train_epoch_start, []

    def fail_in_the_second(module):
        epochs.append(module.current_epoch)
        if len(epochs) == 2:
            raise OSError("the machine went down")
        start_epoch(module)

    monkeypatch.setattr(TaskModule, "on_train_epoch_start", fail_in_the_second)
    flags = ("--figures", 8, "--data", few_poses, *TINY_NETWORKS)
    assert gibq_paper(tmp_path, *flags) == 2
    assert gibq_paper(tmp_path, *flags) == 0
    assert epochs[:4] == [0, 1, 1, 0]
    point = {"data": "gaussian", "model": "vmi_vq", "latent_size": 36}
    assert row(tmp_path, 8, **point)["nmse"] == pytest.approx(row(out, 8, **point)["nmse"], rel=1e-5)
    assert all(path.suffix == ".json" for path in (tmp_path / "parts").iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "measured", "reused"),
    [(("--seed", 1), 3, 0), (("--test_samples", 500), 3, 0), (("--trials", 2), 3, 3)],
)
def test_a_rerun_reuses_only_points_with_the_same_settings(out, tmp_path, capsys, flags, measured, reused):
    shutil.copytree(out / "parts", tmp_path / "parts")
    assert gibq_paper(tmp_path, "--figures", 7, *flags) == 0
    assert f"Measured {measured} points and reused {reused}" in capsys.readouterr().out
    for result in rows(tmp_path, 7):
        assert result["nmse"] == pytest.approx(np.mean(result["nmse_by_trial"]))
        assert len(set(result["nmse_by_trial"])) == (measured + reused) // 3


@pytest.mark.slow
def test_other_poses_or_training_are_measured_anew(out, few_poses, tmp_path, one_layout, capsys):
    shutil.copytree(out / "parts", tmp_path / "parts")
    with np.load(few_poses) as arrays:
        np.savez(tmp_path / few_poses.name, **{**arrays, "y_test": arrays["y_test"][::-1]})
    flags = ("--figures", 8, *TINY_NETWORKS)
    assert gibq_paper(tmp_path, *flags, "--data", tmp_path / few_poses.name) == 0
    printed = capsys.readouterr().out
    assert "Measured 4 points and reused 4" in printed
    assert "generated" not in printed

    assert gibq_paper(tmp_path, *flags, "--views", 1, "--trainer.max_epochs", 1) == 0
    printed = capsys.readouterr().out
    assert "Measured 6 points and reused 2" in printed
    assert "generated skeletons, not real poses" in printed
    assert "not real motion" in report(tmp_path, 8)["data"][1]


@pytest.mark.parametrize("damage", [b"", b'{"numbers": {"nm', b"[]", b"{}", b"\xff\xfe\xfd"])
def test_a_damaged_point_is_measured_again(tmp_path, damage):
    store, settings = Store(tmp_path), {"budget": 50}
    store.path(settings).write_bytes(damage)
    assert store.fetch(settings, lambda: {"nmse": 0.5}) == {"nmse": 0.5}
    assert store.fetch(settings, lambda: {"nmse": 0.9}) == {"nmse": 0.5}


def test_a_failed_write_leaves_the_earlier_file(tmp_path, monkeypatch):
    def fill_the_disk(descriptor):
        raise OSError("No space left on device")

    path = tmp_path / "figure1.json"
    path.write_text("earlier")
    monkeypatch.setattr("os.fsync", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        write_atomically(path, b"later")
    assert [found.read_text() for found in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--figures", 9), "figures"),
        (("--figures", "[]"), "figures"),
        (("--trials", 0), "trials"),
        (("--points", 1), "points"),
        (("--test_samples", 99), "test_samples"),
        (("--seed", -1), "seed"),
        (("--bits_per_block", 4, 17), "bits_per_block"),
        (("--network.num_blocks", 4), "network.num_blocks"),
        (("--trainer.devices", 2), "one device"),
        (("--data", "absent.npz"), "absent.npz"),
    ],
)
def test_bad_input_is_refused_before_any_work(tmp_path, capsys, flags, cause):
    assert gibq_paper(tmp_path / "out", *flags) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_shipped_config_has_the_papers_settings(tmp_path):
    flags = parse_flags("paper", paper.run, ["--config", "paper_full", "--figures", "7", "--out", str(tmp_path)])
    assert (flags["trials"], flags["trainer"]["max_epochs"], flags["network"].batch_size) == (100, 5000, 2048)
    paper.run(**flags | {"trials": 1, "train_samples": 1000, "test_samples": 100})
    settings = report(tmp_path, 7)["settings"]
    assert settings["bits_per_block"] == list(range(2, 10))
    assert "max_steps" not in settings["trainer"]
