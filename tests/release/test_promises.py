"""Programs keep working, and stored data keeps opening."""

import runpy
from pathlib import Path

import pytest

import cosim

HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def refresh():
    return runpy.run_path(str(HERE / "refresh.py"))


def test_nothing_public_is_lost_and_nothing_is_added_unnoticed(refresh):
    promised, present = refresh["promised"](), refresh["surface"]()
    assert sorted(promised - present) == [], "these were released, and must keep working"
    assert sorted(present - promised) == [], "if these are meant to be supported for good, run tests/release/refresh.py"


def test_the_component_reference_is_current_and_complete(refresh):
    assert refresh["REFERENCE"].read_text(encoding="utf-8") == refresh["reference"](), "run tests/release/refresh.py"
    for name, description in refresh["built_in_types"]().items():
        entries = {key: entry for part in description.values() if isinstance(part, dict) for key, entry in part.items()}
        assert [f"{name}.{key}" for key, entry in entries.items() if not entry["doc"]] == []


def test_a_recording_of_format_1_opens_whole():
    recording = cosim.load(HERE / "format-1.h5")
    assert (recording.status, recording.seed, recording.start.isoformat()) == (
        "complete",
        11,
        "2024-06-21T12:00:00-06:00",
    )
    assert all(len(recording[name]) for name in recording)
    assert list(recording["sun.value"].iloc[:, 0]) == [0.5] * 5 + [0.8] * 5
    assert list(recording["pv.p_kw"].columns) == ["675.1", "611.3"]
    assert recording.unit("pv.q_kvar") == "kvar"
    assert recording.summary["cars"]["delivered_kwh"] == pytest.approx(0.5)
    assert list(recording["cars.visits"].delivered_kwh) == pytest.approx([0.5])
    assert "pv.inputs.p_limit_kw = 60" in list(recording.log.message)
    assert recording.scenario["components"]["feeder"]["network"] == "ieee13"


def test_a_recording_of_format_1_replays():
    recording = cosim.load(HERE / "format-1.h5")
    assert recording.difference(cosim.replay(recording), tolerance=1e-6) is None
