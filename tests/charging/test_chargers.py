"""Ports, visits and records."""

from datetime import date, datetime

import numpy as np
import pytest

import cosim
from cosim import Controller, Input, InputError, Output
from cosim.components.charging.records import read_sessions


class Steady(Controller):
    """What a user might write: just enough power to be full in time."""

    remaining_kwh = Input("kWh")
    departure_s = Input("s")
    p_set_kw = Output("kW")

    def step(self, now):
        self.p_set_kw = self.remaining_kwh / np.maximum((self.departure_s - now) / 3600, 0.01)


class Constant(Controller):
    kw: float = 2.0
    p_set_kw = Output("kW")

    def step(self, now):
        self.p_set_kw = self.kw


def hours(frame):
    return ((frame.index - frame.index[0]).total_seconds() / 3600).to_numpy()


def changes(recording, port="A"):
    """The hours at which a port's power changes, and the powers from then on."""
    power = recording["ev.p_kw"][port]
    changed = np.abs(np.diff(power, prepend=0.0)) > 1e-9
    return dict(zip(hours(power)[changed].round(6).tolist(), power[changed].round(6).tolist(), strict=True))


def test_the_contract_scenario(contract):
    recording = cosim.run(contract / "charging.toml")
    figures, power = recording.summary["ev"], recording["ev.p_kw"]
    assert figures["sessions"] == 4
    assert [figures[key] for key in ("requested_kwh", "delivered_kwh", "unmet_kwh")] == pytest.approx([74.9, 70.1, 4.8])
    assert list(power.columns) == ["A", "B", "C"]
    assert power.loc["2024-06-21 13:07:00":"2024-06-21 14:06:59", "C"].to_numpy() == pytest.approx(7.2)
    assert power["C"].ne(0).idxmax().strftime("%H:%M:%S") == "13:07:00"


def test_cars_come_fill_and_go_at_their_exact_times(site):
    scenario = site([("A", 0.11, 5, 6), ("B", 1, 2.07, 20)], max_kw=5, every="1 h", inputs={"price": 0.3})
    recording = cosim.run(scenario)
    assert changes(recording, "A") == {0.11: 5, 1.31: 0}
    assert changes(recording, "B") == {1: 5, 2.07: 0}
    visits = recording["ev.visits"].set_index("port")
    assert visits.loc["A", ["requested_kwh", "delivered_kwh", "cost"]].tolist() == pytest.approx([6, 6, 1.8])
    assert visits["outcome"].to_dict() == {"A": "met", "B": "unmet"}
    expected = {"peak_kw": 10, "load_factor": 11.35 / 120, "cost": 3.405, "energy_met_pct": 1135 / 26}
    expected |= {"infeasible_sessions": 1, "unmet_sessions": 1, "clipped_commands": 0}
    assert {key: recording.summary["ev"][key] for key in expected} == pytest.approx(expected)


@pytest.mark.parametrize("every", ["1 min", "3 h"])
def test_taper_and_efficiency_do_not_depend_on_the_step(site, every):
    recording = cosim.run(site([("A", 0, 11, 9)], max_kw=5, efficiency=0.9, taper_kwh=3.6, every=every))
    assert changes(recording) == {0: 5, 1.2: 4, 1.45: 3, 1.783333: 2, 2.283333: 1, 3.283333: 0}
    assert (recording.summary["ev"]["drawn_kwh"], recording.summary["ev"]["delivered_kwh"]) == pytest.approx((10, 9))


def test_cost_follows_the_price_in_time(site):
    scenario = site([("A", 0, 11, 10)], max_kw=5, every="6 h", inputs={"price": 0.1})
    scenario["events"] = [{"at": "30 min", "set": {"ev.inputs.price": 0.3}}]
    assert cosim.run(scenario).summary["ev"]["cost"] == pytest.approx(2.5 * 0.1 + 7.5 * 0.3)


def test_the_run_may_begin_and_end_during_a_visit(site):
    figures = cosim.run(site([("A", -3, 1, 8), ("B", 11, 20, 30)], max_kw=5)).summary["ev"]
    assert [figures[key] for key in ("requested_kwh", "delivered_kwh", "unmet_kwh", "open_kwh")] == [32, 7, 0, 25]


def test_a_users_controller_drives_the_ports(site):
    control = {"own": {"type": Steady, "controls": "ev"}}
    recording = cosim.run(site([("A", 1, 9, 16), ("B", 2, 6, 4)], others=control))
    assert changes(recording, "A") == {1: 2, 9: 0}
    assert changes(recording, "B") == {2: 1, 6: 0}


def test_the_leaving_car_goes_first_and_its_command_goes_with_it(site):
    control = {"own": {"type": Constant, "controls": "ev", "every": "2 h"}}
    recording = cosim.run(site([("A", 0, 1.5, 10), ("A", 1.5, 4, 30)], others=control, max_kw=6))
    assert changes(recording) == {0: 2, 1.5: 6, 2: 2, 4: 0}
    assert recording["ev.visits"]["delivered_kwh"].tolist() == pytest.approx([3, 7])


@pytest.mark.parametrize(("kw", "given", "clipped"), [(50, 6, 1), (-1, 0, 1), (1, 0, 0), (1.4, 1.4, 0)])
def test_commands_are_kept_within_the_ports_range(site, kw, given, clipped):
    figures = cosim.run(site([("A", 0, 1, 30)], max_kw=6, min_kw=1.4, inputs={"p_set_kw": kw})).summary["ev"]
    assert (figures["delivered_kwh"], figures["clipped_commands"]) == pytest.approx((given, clipped))


def test_the_site_limit_holds_without_a_scheduler_and_follows_events(site):
    scenario = site([("A", 0, 9, 4), ("B", 0, 9, 20)], max_kw=6, site_limit_kw=8)
    scenario["events"] = [{"at": "2 h", "set": {"ev.site_limit_kw": 5}}]
    assert changes(cosim.run(scenario), "B") == {0: 4, 1: 6, 2: 5, 4: 0}


@pytest.mark.parametrize(
    ("fallback", "expected"),
    [("steady", {0: 2, 1.1: 1, 10: 0}), ("full", {0: 2, 1.1: 4, 3.325: 0}), ("off", {0: 2, 1.1: 0})],
)
def test_ports_fall_back_when_commands_stop(site, fallback, expected):
    others = {
        "link": {"type": "link", "outages": [{"at": "50 min", "duration": "1 d"}]},
        "own": {"type": Constant, "controls": "ev", "via": "link"},
    }
    recording = cosim.run(site([("A", 0, 10, 11.1)], others=others, max_kw=4, timeout="21 min", fallback=fallback))
    assert changes(recording) == expected
    assert recording.summary["ev"]["fallback_minutes"] > 100


def test_a_port_without_supply_gives_nothing_and_recovers(site):
    feeder = {"feeder": {"type": "feeder", "network": "ieee13", "regulators": "fixed"}}
    visits = [("A", 0, 4, 12), ("B", 0, 4, 12)]
    scenario = site(visits, {"method": "least_laxity"}, "4 h", others=feeder, feeder="feeder", at=["675.1", "611.3"])
    scenario["components"]["ev"]["max_kw"] = 6
    scenario["events"] = [
        {"at": "1 h", "set": {"feeder.switches.671-692": "open"}},
        {"at": "2 h", "set": {"feeder.switches.671-692": "closed"}},
    ]
    recording = cosim.run(scenario)
    assert changes(recording, "A") == {0: 6, 1: 0, 2: 6, 3: 0}
    assert changes(recording, "B") == {0: 6, 2: 0}


MESSY = [("A", 0, 4, 30), ("A", 2, 6, 5), ("B", 1, 1, 5), ("B", 2, 3, 0), ("B", 4, 8, 7), ("Z", 1, 5, 9), ("", 1, 5, 9)]


@pytest.mark.parametrize(
    ("rule", "ports", "sessions", "delivered"),
    [("add_port", ["B", "A", "A#2"], 3, 32), ("cut", ["B", "A"], 3, 22), ("drop", ["B", "A"], 2, 27)],
)
def test_bad_records_are_settled_by_rule_and_counted(site, rule, ports, sessions, delivered):
    recording = cosim.run(site(MESSY, stations=["B", "A"], max_kw=[3, 5], overlaps=rule))
    figures = recording.summary["ev"]
    assert list(recording["ev.p_kw"].columns) == ports
    assert (figures["sessions"], figures["delivered_kwh"]) == pytest.approx((sessions, delivered))
    assert {key: count for key, count in figures.items() if key.startswith("records_")} == {
        "records_no_positive_length": 1,
        "records_no_positive_energy": 1,
        "records_unknown_station": 2,
        "records_overlapping": 1,
    }


@pytest.mark.parametrize(("when_full", "served", "wait_s"), [("turn_away", [1], 0), ("queue", [1, 3], 1800)])
def test_cars_queue_or_are_turned_away(site, when_full, served, wait_s):
    recording = cosim.run(site([("", 0, 3, 5), ("", 1, 2.5, 5), ("", 2, 6, 5)], count=1, when_full=when_full))
    visits, figures = recording["ev.visits"], recording.summary["ev"]
    assert visits.loc[visits["outcome"] == "met", "visit"].tolist() == served
    assert (figures["turned_away_sessions"], figures["wait_mean_s"]) == (3 - len(served), wait_s)
    assert recording["ev.queued"].to_numpy().max() == (2 if when_full == "queue" else 0)
    assert recording["ev.queued"].to_numpy()[-1] == 0


def test_a_car_still_in_the_queue_at_the_end_has_its_row(site):
    visits = cosim.run(site([("", 0, 20, 5), ("", 11, 30, 5)], count=1, when_full="queue"))["ev.visits"]
    assert visits[["port", "wait_s", "outcome"]].to_numpy().tolist() == [["1", 0, "met"], ["", 3600, "open"]]


def test_a_replay_settles_the_records_as_the_run_did(site, tmp_path):
    recording = cosim.run(site(MESSY, {}, stations=["B", "A"], max_kw=[3, 5]), output=tmp_path / "day.h5")
    assert cosim.replay(tmp_path / "day.h5").difference(recording) is None


@pytest.mark.parametrize(
    ("file", "start"),
    [
        ("boulder_2018_2021.csv", "2019-10-07"),
        ("norway_apartments.csv", "2019-11-04"),
        ("acn_office001.json", "2019-10-07"),
    ],
)
def test_operators_records_play_without_losing_a_visit(public_data, file, start):
    path = public_data / "ev" / file
    chargers = {"type": "ev_chargers", "sessions": str(path), "max_kw": 22}
    scenario = {"start": start, "duration": "7 d", "every": "1 h", "components": {"ev": chargers}}
    records, zero = read_sessions(path), np.datetime64(start, "ns").astype(int)
    inside = (records.departure_ns > zero) & (records.arrival_ns < zero + 7 * 86400 * 10**9)
    visits = cosim.run(scenario)["ev.visits"]
    assert len(visits) == inside.sum() > 10
    arrived = visits[visits["arrival"] >= start]
    assert arrived["delivered_kwh"].sum() == pytest.approx(
        records.delivered_kwh[inside & (records.arrival_ns >= zero)].sum(), rel=0.02
    )


def test_records_without_stations_get_as_many_ports_as_they_need(site):
    recording = cosim.run(site([("", 0, 3, 5), ("", 1, 2, 5), ("", 2, 6, 5)]))
    assert recording["ev.visits"].sort_values("visit")["port"].tolist() == ["1", "2", "2"]


@pytest.mark.parametrize(("played", "arrival"), [(date(2024, 6, 21), 1.0), (datetime(2024, 6, 21, 2), 5.0)])
def test_another_dates_records_can_be_played(site, played, arrival):
    scenario = site([("A", 7, 8, 3)], **{"from": played}) | {"start": datetime(2030, 1, 1, 6)}
    assert next(iter(changes(cosim.run(scenario)))) == arrival


def test_reading_options_reach_the_reader(site):
    recording = cosim.run(
        site([("A", 2, 9, 3), ("B", 2, 9, 4)], timezone="UTC+01:00", where={"station": "A"}, max_kw=3)
    )
    assert changes(recording) == {1: 3, 2: 0}
    assert recording.summary["ev"]["sessions"] == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"from": date(2020, 1, 1)}, "records go from 2024-06-21 01:00"),
        ({"arrivals": "residential"}, "either sessions"),
        ({"sessions": None, "arrivals": "residential"}, "count"),
        ({"sessions": None, "arrivals": "residential", "count": 2, "timezone": "UTC"}, "belongs to records"),
        ({"sessions": None, "arrivals": "workplace"}, 'model = "poisson", per_day'),
        ({"sessions": "absent.csv"}, "absent.csv"),
        ({"max_kw": [1, 2, 3]}, "3 values for 2 stations"),
        ({"min_kw": 9}, "above max_kw"),
        ({"efficiency": 90}, "at most 1"),
        ({"stations": ["X"]}, "which has A, B"),
        ({"stations": ["A", "A"]}, "twice"),
        ({"fallback": "off"}, "timeout"),
    ],
)
def test_bad_settings_are_refused_before_the_run(site, settings, message):
    scenario = site([("A", 1, 2, 3), ("B", 1, 2, 3)])
    scenario["components"]["ev"] |= settings
    with pytest.raises(InputError, match=message):
        cosim.Simulation(scenario)
