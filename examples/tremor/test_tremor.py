import numpy as np
import pytest

import vitalgate_tremor
import vitalgate_tremor_alarm
from vitalgate.api import testing
from vitalgate_tremor import tremor


@pytest.mark.parametrize(("shake_hz", "expected_g"), [(5, 0.1), (2, 0.0)])
def test_only_shaking_in_the_tremor_band_counts(shake_hz, expected_g):
    t = np.arange(1600) / 100
    shake = 0.1 * np.sqrt(2) * np.sin(2 * np.pi * shake_hz * t)
    accel = np.column_stack([shake, np.zeros_like(t), np.ones_like(t)])

    readings = testing.run([tremor], [testing.frame("accel", accel, rate_hz=100)])

    assert [reading.t for reading in readings] == [8, 12, 16]
    assert [reading.value for reading in readings] == pytest.approx([expected_g] * 3, abs=0.003)


def test_a_minute_of_shaking_raises_one_alarm_even_across_a_restart(tmp_path):
    plugins = {"tremor": vitalgate_tremor, "tremor_alarm": vitalgate_tremor_alarm}
    with testing.Gateway(tmp_path, plugins=plugins) as gateway:
        gateway.enroll("Ann", "band")
        gateway.keep_reading("band", every_s=4, tremor=0.2)
        gateway.advance(40)
        gateway.restart()
        assert gateway.alarms() == []

        gateway.advance(30)
        gateway.crash()
        assert [alarm.text for alarm in gateway.alarms()] == ["Ann: shaking for a minute"]
