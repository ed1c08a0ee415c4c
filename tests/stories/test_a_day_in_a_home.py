"""A day of the month in benchmarks/month.py, with one emergency of each kind."""

from benchmarks.month import CAUSES, Home


def test_every_emergency_reaches_a_contact_and_the_routine_calls_no_one(data, tmp_path):
    home = Home(residents=6, days=1, emergencies_a_day=len(CAUSES), recordings=1, longest_s=60)
    home.live(tmp_path)
    assert {it.emergency for it in home.stretches if it.reached_s is not None} == set(CAUSES)
    assert home.raised["outages"] == {"outage alarm": 1}
    assert not home.raised["everyday recordings"] + home.raised["the rest"]
