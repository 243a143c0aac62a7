"""The bundled scenarios show what they say."""

import pytest

import cosim


def test_real_time_valley_filling_is_close_to_hindsight():
    summary = cosim.run("ev-valley").summary
    assert summary["ev"]["unmet_sessions"] == 0
    assert 0 <= summary["scheduler"]["hindsight_gap_pct"] < 0.5
    assert summary["scheduler"]["supply_peak_kw"] == pytest.approx(summary["scheduler"]["hindsight_peak_kw"])


def test_lost_updates_cost_little():
    summary = cosim.run("ev-lost-updates").summary
    assert summary["link"]["negotiation_lost"] > 0.3 * summary["link"]["negotiation_sent"]
    assert summary["ev"]["fallback_minutes"] > 0
    assert summary["ev"]["unmet_sessions"] == 0
    assert 0 <= summary["scheduler"]["hindsight_gap_pct"] < 2


def test_admm_keeps_the_voltage_limit_that_unconstrained_charging_breaks():
    for method in ("uncontrolled", "valley_fill"):
        assert cosim.run("ev-network", set={"scheduler.method": method}).summary["feeder"]["v_min_pu"] < 0.94
    summary = cosim.run("ev-network").summary
    assert summary["feeder"]["outside_band_node_minutes"] == summary["feeder"]["overload_branch_minutes"] == 0
    assert summary["ev"]["unmet_sessions"] == summary["scheduler"]["unconverged_replans"] == 0
    assert summary["generator"]["produced_kwh"] > 0


def test_the_recorded_week_stays_under_its_site_limit():
    figures = cosim.run("ev-workplace").summary["ev"]
    assert figures["peak_kw"] <= 40 < cosim.run("ev-workplace", set={"ev.site_limit_kw": 1000}).summary["ev"]["peak_kw"]
    assert figures["sessions"] == 235
    assert figures["energy_met_pct"] > 99
