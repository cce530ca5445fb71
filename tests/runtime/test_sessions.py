"""onnxruntime's telemetry settings. A stand-in notes them, so that no test starts the real one with telemetry on."""

import os
import sys

import pytest

from torch_gibq.runtime.sessions import import_onnxruntime

STAND_IN = """
import os

switch_at_import = os.environ.get("ORT_DISABLE_TELEMETRY")
sends_events = True

def disable_telemetry_events():
    global sends_events
    sends_events = False
"""


@pytest.fixture(autouse=True)
def stand_in(tmp_path, monkeypatch):
    (tmp_path / "onnxruntime.py").write_text(STAND_IN)
    monkeypatch.syspath_prepend(tmp_path)
    # Setting it first makes monkeypatch remove the stand-in afterwards.
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    monkeypatch.delitem(sys.modules, "onnxruntime")
    monkeypatch.delenv("ORT_DISABLE_TELEMETRY")
    import_onnxruntime.cache_clear()
    yield
    import_onnxruntime.cache_clear()


@pytest.mark.parametrize("setting", [None, "", "1", "true"])
def test_telemetry_is_off_before_onnxruntime_starts(setting):
    if setting is not None:
        os.environ["ORT_DISABLE_TELEMETRY"] = setting
    onnxruntime = import_onnxruntime()
    assert onnxruntime.switch_at_import == "1"
    assert not onnxruntime.sends_events


def test_an_onnxruntime_that_was_imported_earlier_stops_its_events():
    import onnxruntime

    assert onnxruntime.switch_at_import is None
    assert not import_onnxruntime().sends_events


def test_a_user_may_keep_telemetry_on():
    os.environ["ORT_DISABLE_TELEMETRY"] = "0"
    onnxruntime = import_onnxruntime()
    assert onnxruntime.switch_at_import == "0"
    assert onnxruntime.sends_events
