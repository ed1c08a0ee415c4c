"""Days on end, on the test kit."""

from tests.plugins.bedside import CHAIN, ward_fixture  # noqa: F401

HOUR, DAY = 3600, 86_400


def test_a_week_passes_with_a_chain_of_contacts_at_each_end_and_pruning_between(ward):
    ward = ward(contacts=CHAIN, step_s=HOUR / 2)
    g = ward.gateway
    g.core.storage.keep_s = 2 * DAY  # A config cannot go below 8 days.

    def fall():
        ward.read(fall=True)
        g.advance(HOUR)
        assert ward.actions[:4] == ["ask", "alarm", "carer", "desk"]
        ward.press("acknowledge")
        ward.press("close")

    fall()
    ward.spend(7 * DAY, every_s=HOUR / 2, heart_rate=70)
    with g.store() as store:
        assert 1.9 * DAY < g.now - store.history.first_from(0) < 2.1 * DAY
    assert (ward.journal, ward.alerts) == ([], [])
    fall()
