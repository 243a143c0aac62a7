"""Schedulers in the loop."""

from datetime import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cosim
from cosim import InputError

BASELINES = ["uncontrolled", "earliest_deadline", "least_laxity", "equal_share"]
BASE = {"type": "series", "values": [30, 40, 25, 10, 5, 20], "step": "2 h", "unit": "kW", "repeat": True}
TARIFF = {"type": "series", "values": [0.3, 0.1, 0.2], "step": "4 h", "unit": "currency/kWh"}
VALLEY = {"forecast": "perfect", "inputs": {"base_load_kw": "base.value"}}
SCHEDULERS = [
    *({"method": method} for method in BASELINES),
    VALLEY,
    VALLEY | {"forecast": "noisy", "step_rule": "recursive", "loss": 0.6, "max_rounds": 5},
    VALLEY | {"forecast": "persistence", "horizon": "2 h", "slot": "1 h", "loss": 0.2},
    {"objective": "price", "inputs": {"price_forecast": "tariff.value"}},
]


def seconds(times):
    return np.array([(time.replace(tzinfo=None) - datetime(2024, 6, 21)).total_seconds() for time in times])


def power_at(recording, hour):
    power = recording["ev.p_kw"]
    return power.iloc[np.searchsorted(seconds(power.index), hour * 3600, "right") - 1].tolist()


def check_any_visits(site, seed, scheduler, limited):
    rng = np.random.default_rng(seed)
    visits = []
    for station in "ABCD":
        times = np.sort(rng.choice(np.arange(1, 12 * 3600, rng.choice([7, 900])), 3, replace=False)) / 3600
        visits += [
            (station, times[k], times[k + 1], rng.uniform(0.2, 5) * (times[k + 1] - times[k]) + 0.01) for k in (0, 1)
        ]
    max_kw, efficiency, limit_kw = (
        rng.uniform(3, 11, 4),
        rng.choice([1, 0.9]),
        rng.uniform(3, 12) if limited else np.inf,
    )
    min_kw, taper_kwh = rng.choice([0, 1.4]), rng.choice([0, 2.0])
    chargers = {"max_kw": max_kw.tolist(), "min_kw": min_kw, "taper_kwh": taper_kwh, "efficiency": efficiency}
    scenario = site(visits, scheduler, others={"base": BASE, "tariff": TARIFF}, site_limit_kw=limit_kw, **chargers)
    if scheduler.get("method") == "network_admm":
        feeder = {
            "type": "feeder",
            "network": "ieee13",
            "regulators": "fixed",
            "taps": 4,
            "inputs": {"load_scale": 0.5},
        }
        scenario["components"]["feeder"] = feeder
        scenario["components"]["ev"]["feeder"] = "feeder"
    recording = cosim.run(scenario)
    power, table, figures = recording["ev.p_kw"], recording["ev.visits"], recording.summary["ev"]
    time = seconds(power.index)
    energy = power.mul(np.diff(time, append=12 * 3600) / 3600, axis=0)

    assert (power.to_numpy() >= 0).all()
    assert (power.to_numpy() <= max_kw + 1e-9).all()
    assert power.sum(axis=1).max() <= limit_kw + 1e-9
    assert figures["clipped_commands"] == 0
    floor = np.minimum(recording["ev.p_max_kw"].to_numpy(), min_kw)
    assert ((power.to_numpy() == 0) | (power.to_numpy() >= floor - 1e-9)).all()
    drawn = 0.0
    for visit, since, until in zip(
        table.itertuples(), seconds(table["arrival"]), seconds(table["departure"]), strict=True
    ):
        during = (since <= time) & (time < until)
        taken = energy.loc[during, visit.port].to_numpy()
        assert taken.sum() * efficiency == pytest.approx(visit.delivered_kwh, abs=1e-6)
        assert visit.delivered_kwh <= visit.requested_kwh
        remaining = recording["ev.remaining_kwh"].loc[during, visit.port].to_numpy()
        np.testing.assert_allclose(remaining, visit.requested_kwh / efficiency - (taken.cumsum() - taken), atol=1e-6)
        drawn += taken.sum()
    assert energy.to_numpy().sum() == pytest.approx(drawn, abs=1e-9), "charge outside a visit"
    assert figures["drawn_kwh"] == pytest.approx(drawn)
    if not limited:
        assert figures["unmet_sessions"] == figures["infeasible_sessions"]
        at_once = cosim.run(scenario, set={"scheduler.enabled": False}).summary["ev"]
        assert figures["delivered_kwh"] == pytest.approx(at_once["delivered_kwh"], abs=1e-5)


@pytest.mark.parametrize("scheduler", SCHEDULERS, ids=range(len(SCHEDULERS)))
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6), limited=st.booleans())
def test_every_car_balances_keeps_its_limits_and_is_served_if_it_can_be(site, scheduler, seed, limited):
    check_any_visits(site, seed, scheduler, limited)


@pytest.mark.parametrize("limited", [False, True])
def test_the_same_holds_for_mpc(site, limited):
    check_any_visits(site, 1, VALLEY | {"method": "mpc", "slot": "2 h", "every": "2 h"}, limited)


@pytest.mark.parametrize("limited", [False, True])
def test_the_same_holds_for_admm_with_lost_updates(site, limited):
    wires = {"base_load_kw": "feeder.load_kw", "feeder_v_pu": "feeder.v_pu"}
    check_any_visits(site, 2, {"method": "network_admm", "loss": 0.3, "inputs": wires}, limited)


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("uncontrolled", [6, 3, 0]),
        ("earliest_deadline", [0, 6, 3]),
        ("least_laxity", [3, 0, 6]),
        ("equal_share", [3, 3, 3]),
    ],
)
def test_baselines_differ_only_in_their_order(site, method, expected):
    visits = [("A", 0, 10, 45), ("B", 0.01, 5, 6), ("C", 0.02, 8, 42)]
    assert power_at(cosim.run(site(visits, {"method": method}, max_kw=6, site_limit_kw=9)), 0.1) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("method", ["valley_fill", "mpc"])
def test_with_all_cars_there_from_the_start_real_time_equals_hindsight(site, method):
    visits = [("A", 0, 12, 30), ("B", 0, 9, 20), ("C", 0, 3, 8)]
    scheduler = VALLEY | {"method": method, "hindsight": True, "slot": "1 h"}
    recording = cosim.run(site(visits, scheduler, every="1 h", others={"base": BASE}, max_kw=20))
    assert abs(recording.summary["scheduler"]["hindsight_gap_pct"]) < 1e-4
    slots = recording["scheduler.slots"]
    # C can only use the first three hours; the other 50 kWh level the last six at 20 kW.
    assert (slots["base_kw"] + slots["charging_kw"]).tolist() == pytest.approx(
        [34, 34, 40, 40, 25, 25, *[20] * 6], abs=0.01
    )


def test_hindsight_shows_what_a_baseline_loses(site):
    scheduler = VALLEY | {"method": "uncontrolled", "hindsight": True}
    figures = cosim.run(site([("A", 0, 12, 10)], scheduler, others={"base": BASE}, max_kw=5)).summary["scheduler"]
    assert figures["objective"] == pytest.approx(35**2 - 30**2)
    assert figures["hindsight_objective"] == pytest.approx(10**2 - 5**2)
    assert figures["hindsight_extra_kwh"] == pytest.approx(0, abs=1e-5)


def test_leaving_a_car_short_is_no_saving(site):
    scenario = site([("A", 0, 6, 24, 12)], {"hindsight": True}, max_kw=5)
    figures = cosim.run(scenario).summary["scheduler"]
    assert (figures["hindsight_gap_pct"], figures["hindsight_extra_kwh"]) == pytest.approx((0, 12), abs=1e-3)


def test_the_price_objective_buys_the_cheapest_hours_that_the_limit_allows(site):
    visits, inputs = [("A", 0, 12, 20), ("B", 0, 12, 20)], {"price": "tariff.value"}
    scenario = site(visits, SCHEDULERS[-1], others={"tariff": TARIFF}, site_limit_kw=8, inputs=inputs)
    assert cosim.run(scenario).summary["ev"]["cost"] == pytest.approx(32 * 0.1 + 8 * 0.2, abs=1e-4)


def test_future_arrivals_change_nothing_before_they_happen(site):
    alone, joined = (
        cosim.run(site([("A", 0, 12, 30), *later], VALLEY, others={"base": BASE}))["ev.p_kw"]["A"]
        for later in ([], [("B", 7.1, 11, 20)])
    )
    assert alone[:"2024-06-21 07:00"].equals(joined[:"2024-06-21 07:00"])
    assert alone["2024-06-21 07:30"] > joined["2024-06-21 07:30"]


@pytest.mark.parametrize("method", ["earliest_deadline", "least_laxity", "valley_fill"])
def test_the_real_departure_changes_nothing_before_it_happens(site, method):
    def until_it_leaves(real, stated):
        visits = [("A", 0, real, 16, stated), ("B", 0, 6, 16, 6)]
        recording = cosim.run(site(visits, {"method": method}, max_kw=5, site_limit_kw=6))
        return [power_at(recording, hour) for hour in range(4)]

    assert until_it_leaves(4, 8) == until_it_leaves(9, 8) != until_it_leaves(4, 4)


def test_the_scheduler_sees_only_the_stated_departure(site):
    scenario = site([("A", 0, 4, 16, 8), ("B", 0, 10, 40, 2)], {}, max_kw=5)
    recording = cosim.run(scenario)
    assert recording["ev.visits"]["delivered_kwh"].iloc[0] < 11
    assert power_at(recording, 5)[1] == 5, "a car that overstays goes on charging"
    assert cosim.run(scenario, set={"ev.stated_departures": False}).summary["ev"]["unmet_kwh"] == pytest.approx(
        0, abs=1e-6
    )


def test_finishing_early_serves_a_driver_who_leaves_early(site):
    recording = cosim.run(site([("A", 0, 4, 16, 8)], {"finish_early": "4 h"}, max_kw=5))
    assert power_at(recording, 1) == pytest.approx([4], abs=1e-3)
    assert recording.summary["ev"]["unmet_sessions"] == 0


def test_a_car_that_follows_another_at_once_gets_its_own_plan(site):
    recording = cosim.run(site([("A", 0, 2.25, 13.5), ("A", 2.25, 10.25, 8)], {}, every="1 h"))
    assert power_at(recording, 2.2) + power_at(recording, 2.25) == pytest.approx([6, 1], abs=1e-3)


def test_a_command_made_for_the_car_before_is_not_obeyed(site):
    link = {"link": {"type": "link", "delay": "20 min"}}
    scenario = site([("A", 0, 4, 4), ("A", 4, 12, 40)], {"via": "link"}, others=link, max_kw=7, every="5 min")
    recording = cosim.run(scenario)
    assert power_at(recording, 4.45) == [7]
    assert power_at(recording, 4.9) == pytest.approx([5], abs=0.3)


def test_forecasts(site):
    def charged_in_valley(day, **settings):
        scheduler = VALLEY | settings
        others = {"base": BASE, "wrong": BASE | {"values": [0, 50, 50, 50, 50, 50]}}
        recording = cosim.run(site([("A", 0, 12, 10), ("A", 24, 36, 10)], scheduler, "36 h", others=others, max_kw=20))
        return power_at(recording, 24 * day + 8.1)[0]

    assert charged_in_valley(0) == pytest.approx(5, abs=1e-3)
    assert charged_in_valley(0, forecast="persistence") != pytest.approx(5, abs=1)
    assert charged_in_valley(1, forecast="persistence") == pytest.approx(5, abs=1e-3)
    assert 1e-2 < abs(charged_in_valley(0, forecast="noisy", forecast_error_share=0.3) - 5) < 5
    assert charged_in_valley(0, forecast="persistence", inputs={"base_forecast_kw": "base.value"}) == pytest.approx(
        5, abs=1e-3
    )
    assert charged_in_valley(0, inputs={"base_forecast_kw": "wrong.value"}) == 0


def district(**scheduler):
    chargers = {"type": "ev_chargers", "count": 12, "arrivals": "residential", "site_limit_kw": 12, "timeout": "1 h"}
    components = {
        "base": BASE,
        "ev": chargers,
        "scheduler": {"type": "ev_scheduler", "controls": "ev", **VALLEY, **scheduler},
    }
    if "via" in scheduler:
        components["link"] = {"type": "link"}
    return {"start": datetime(2024, 6, 21, 14), "duration": "20 h", "every": "15 min", "components": components}


@pytest.mark.parametrize("rule", ["corrective", "diminishing"])
def test_a_perfect_link_is_no_link(rule):
    wired, linked = cosim.run(district(step_rule=rule)), cosim.run(district(step_rule=rule, via="link"))
    for signal in ("ev.p_kw", "ev.remaining_kwh", "ev.visits", "scheduler.p_set_kw", "scheduler.rounds"):
        assert wired[signal].equals(linked[signal]), signal
    assert wired.summary["ev"] == linked.summary["ev"]


def test_rounds_are_lost_on_the_link_and_arrivals_stay_the_same():
    clean, lossy = (cosim.run(district(via="link"), set={"link.loss": loss}) for loss in (0.0, 0.4))
    assert clean.summary["scheduler"]["unconverged_replans"] == lossy.summary["scheduler"]["unconverged_replans"] == 0
    assert lossy.summary["scheduler"]["rounds_mean"] > 2 * clean.summary["scheduler"]["rounds_mean"]
    assert clean["ev.visits"]["requested_kwh"].equals(lossy["ev.visits"]["requested_kwh"])
    assert lossy["ev.total_kw"].to_numpy().max() <= 12 + 1e-9


@pytest.mark.parametrize(
    "scheduler", [{"hindsight": True, "forecast": "noisy"}, {"via": "link", "loss": 0.2, "forecast": "persistence"}]
)
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, scheduler):
    with cosim.Simulation(district(**scheduler), output=tmp_path / "broken.h5") as simulation:
        simulation.run(until="7 h")
    cosim.resume(tmp_path / "broken.h5")
    assert cosim.load(tmp_path / "broken.h5").difference(cosim.run(district(**scheduler))) is None


@pytest.mark.parametrize(
    ("scheduler", "message"),
    [
        ({"controls": "base"}, "one fleet of type ev_chargers"),
        ({"method": "network_admm"}, "set its `feeder`"),
        ({"objective": "price"}, "needs a price"),
        ({"price_slope": 0.1}, "no effect"),
        ({"slot": "5 s"}, "17,280 slots"),
        ({"method": "valley"}, "valley_fill"),
    ],
)
def test_bad_settings_are_refused_before_the_run(scheduler, message):
    with pytest.raises(InputError, match=message):
        cosim.Simulation(district(**scheduler))
