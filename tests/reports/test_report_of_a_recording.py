"""`vitalgate analyze --report`."""

import re
import tracemalloc
from collections import deque

import numpy as np
import pytest

from vitalgate.api import Kind, Reading, VitalgateError
from vitalgate.cli.analyze import analyze
from vitalgate.features.reports.recording_report import RecordingReport, document
from vitalgate_hardware.simulator.pulse import Heart
from vitalgate_plugins.detectors.activity.kinds import STEPS


def test_recordings_become_one_file_that_needs_no_other(tmp_path, capsys):
    files, out = [tmp_path / "<i>.npz", tmp_path / "short.npz"], tmp_path / "out.html"
    for path, seconds in zip(files, (60, 2), strict=True):
        np.savez(path, ppg=Heart(1, bpm=64).ppg(np.arange(50 * seconds) / 50), ppg_rate_hz=50)
    analyze([str(each) for each in files], only="heart_rate", report=out)
    page = out.read_text()
    assert re.search(r"<h1>&lt;i&gt;.npz.*Heart rate</dt><dd>6[2-6]/min.*short.*Nothing was", page)
    assert not re.search(r"href=|src=|url\(|@import|<script", page)
    assert "Heart rate" in capsys.readouterr().out


@pytest.mark.parametrize(("name", "cause"), [("walk.csv", "end in .html"), ("a/b.html", "folder")])
def test_a_bad_place_for_the_report_is_refused_first(tmp_path, name, cause):
    with pytest.raises(VitalgateError, match=f"--report.*{cause}"):
        analyze(["absent.csv"], report=tmp_path / name)


def test_memory_is_flat_and_the_last_reading_counts():
    kinds = {"steps": STEPS, "free_text": Kind("free_text", label="Free text")}

    def held(seconds):
        tracemalloc.start()
        report = RecordingReport("long", seconds, kinds)
        readings = (
            Reading(wearer="", kind=kind, value=value, t=t, expires=t)
            for t in range(0, seconds + 1, 4)
            for kind, value in (("steps", t), ("free_text", f"word {t}"))
        )
        deque(report.following(readings), 0)
        size = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        assert f"<dd>{seconds:,}</dd>" in document([report])
        return size

    assert held(21_600) < 1.2 * held(3600)
