"""The examples on the pages about feeders and voltage control run as written."""

import cosim


def test_the_tie_takes_over_the_load(follow):
    follow("feeders.md")
    recording = cosim.load("tie.h5")
    assert recording["feeder.energized"].all(axis=None)
    change = recording["feeder.v_pu"]["197.1"].diff().abs()
    assert change.idxmax().minute == 5


def test_the_controller_brings_the_voltages_nearer_to_one(follow):
    follow("voltage-control.md")
    controlled, without = (abs(cosim.load(name)["pv.v_pu"].iloc[-1] - 1).max() for name in ("with.h5", "without.h5"))
    assert controlled < without / 2
