"""Solar and wind on the clock, and the inverters' fallback."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import cosim

WEATHER = Path(__file__).parents[2] / "scenarios" / "data" / "weather-greensboro.csv"
GREENSBORO = {"type": "solar", "rating_kva": 10, "latitude_deg": 36.1, "longitude_deg": -79.95, "altitude_m": 273}
COLUMNS = {
    "ghi_w_per_m2": "ghi [W/m^2]",
    "dni_w_per_m2": "dni [W/m^2]",
    "dhi_w_per_m2": "dhi [W/m^2]",
    "temperature_c": "temperature [degC]",
    "wind_m_per_s": "wind speed [m/s]",
}
WIND = {"type": "wind_farm", "rating_kva": 100, "mean_speed_m_per_s": 8}


def scenario(components, duration="2 h", every="15 min", **more):
    top = {"start": "1990-03-10T00:00:00", "timezone": "Etc/GMT+5", "duration": duration, "every": every, "seed": 1}
    return {**top, "components": components, **more}


def run(*arguments, **more):
    return cosim.run(scenario(*arguments, **more))


def in_weather(solar, ports=tuple(COLUMNS)):
    sources = {port: {"type": "series", "file": str(WEATHER), "column": COLUMNS[port]} for port in ports}
    return {**sources, "pv": {**solar, "inputs": {port: f"{port}.value" for port in ports}}}


def model_chain(weather, tilt, azimuth):
    """The same 10 kVA system, set up the way pvlib's users do."""
    import pvlib

    system = pvlib.pvsystem.PVSystem(
        surface_tilt=tilt,
        surface_azimuth=azimuth,
        module_parameters={"pdc0": 12 * 0.86, "gamma_pdc": -0.0037},
        inverter_parameters={"pdc0": 10 / 0.96},
        temperature_model_parameters={"u0": 25.0, "u1": 6.84},
    )
    place = pvlib.location.Location(36.1, -79.95, altitude=273)
    chain = pvlib.modelchain.ModelChain(system, place, aoi_model="physical", spectral_model="no_loss")
    if "ghi" not in weather:
        weather = place.get_clearsky(weather.index)
    elif "dni" not in weather:
        zenith = place.get_solarposition(weather.index)["zenith"]
        weather = weather.join(pvlib.irradiance.erbs(weather["ghi"], zenith, weather.index)[["dni", "dhi"]])
    return chain.run_model(weather.assign(**({} if "temp_air" in weather else {"wind_speed": 1.0}))).results.ac


@pytest.mark.parametrize("ports", [tuple(COLUMNS), ("ghi_w_per_m2", "temperature_c", "wind_m_per_s"), ()])
def test_solar_matches_pvlibs_model_chain(ports):
    recording = run(
        in_weather({**GREENSBORO, "count": 2, "tilt_deg": [25, 60], "azimuth_deg": [180, 250]}, ports), "10 d", "1 h"
    )
    power = recording["pv.p_kw"]
    weather = pd.read_csv(WEATHER, index_col=0, parse_dates=True).loc[power.index, [COLUMNS[port] for port in ports]]
    names = dict(zip(COLUMNS.values(), ["ghi", "dni", "dhi", "temp_air", "wind_speed"], strict=True))
    weather = weather.rename(columns=names).set_axis(power.index + pd.Timedelta("30 min"))
    # Around sunrise and sunset the chain has no bound on the beam.
    day = (weather.index.hour >= 7) & (weather.index.hour <= 17)
    for column, orientation in enumerate([(25, 180), (60, 250)]):
        expected = model_chain(weather, *orientation).to_numpy()
        assert expected.max() > 7
        assert power.iloc[day, column].to_numpy() == pytest.approx(expected[day], abs=0.005)
        assert power.iloc[:, column].sum() == pytest.approx(expected.sum(), rel=0.005)


def test_hourly_irradiance_gives_no_spike_at_sunrise():
    components = in_weather({**GREENSBORO, "azimuth_deg": 90, "tilt_deg": 40}, ["ghi_w_per_m2"])
    components["ghi_w_per_m2"]["interpolate"] = "linear"
    recording = run(components, "8 h", "1 min", start="1990-03-12T00:00:00")
    power = recording["pv.p_kw"].iloc[:, 0]
    assert power.is_monotonic_increasing
    assert power.iloc[-1] > 4
    assert "at night" not in recording.log.to_string()


def test_a_longitude_with_the_wrong_sign_gets_a_notice():
    recording = run(in_weather({**GREENSBORO, "longitude_deg": 79.95}), "1 d", "1 h")
    assert "sign of longitude_deg" in recording.log.to_string()


class Pyranometer(cosim.Component):
    """A source that does not know its future."""

    ghi = cosim.Output("W/m^2", size=1)

    def advance(self, now):
        self.ghi = 500.0


def test_weather_that_cannot_be_read_ahead_gives_the_same_power():
    live = {"sensor": {"type": Pyranometer}, "pv": {**GREENSBORO, "inputs": {"ghi_w_per_m2": "sensor.ghi"}}}
    known = {"pv": {**GREENSBORO, "inputs": {"ghi_w_per_m2": 500}}}
    expected = run(known, "1 d", "1 h")["pv.p_kw"].to_numpy()
    assert expected.max() > 3
    assert run(live, "1 d", "1 h")["pv.p_kw"].to_numpy() == pytest.approx(expected)


def test_active_power_leaves_room_for_reactive_and_the_reserve_takes_it():
    inputs = {"available_pu": [0.6, 1.0, 1.0, 1.0], "q_set_kvar": -90, "p_limit_kw": [999, 999, 999, 28]}
    recording = run(
        {"pv": {"type": "solar", "count": 4, "rating_kva": 100, "q_reserve_pu": [0, 0, 0.6, 0], "inputs": inputs}}
    )
    assert recording["pv.q_max_kvar"].iloc[-1].tolist() == pytest.approx([80, 0, 60, 96])
    assert recording["pv.q_kvar"].iloc[-1].tolist() == pytest.approx([-80, 0, -60, -90])
    assert recording["pv.p_kw"].iloc[-1].tolist() == pytest.approx([60, 100, 80, 28])
    expected = {"produced_kwh": 536, "curtailed_kwh": 184, "reactive_kvarh": 460, "clipped_commands": 3}
    assert recording.summary["pv"] == pytest.approx(expected)


def test_power_given_in_place_of_a_share_gets_a_notice():
    recording = run({"pv": {"type": "solar", "rating_kva": 5, "inputs": {"available_pu": 4000}}})
    assert "share of the rating" in recording.log.to_string()


def test_clouds_keep_the_energy_of_hourly_weather_and_stay_under_the_clear_sky():
    cloudy = {**GREENSBORO, "count": 30, "cloud_cover": 0.4, "cloud_correlation": 0.0}
    smooth, rough = (run(in_weather(pv), "2 d", "2 min")["pv.p_kw"] for pv in (GREENSBORO, cloudy))
    assert rough.to_numpy().mean() == pytest.approx(smooth.to_numpy().mean(), rel=0.01)
    assert rough.diff().abs().mean().mean() > 3 * smooth.diff().abs().mean().mean()
    assert rough.max().max() < 10


def test_clouds_dim_a_clear_sky():
    power = run({"pv": {"type": "solar", "rating_kva": 1, "count": 20, "cloud_cover": 0.5}}, "10 d", "10 min")[
        "pv.p_kw"
    ]
    assert (power.min().min(), power.max().max()) == pytest.approx((0.3, 1.0))
    assert power.to_numpy().mean() == pytest.approx(0.65, abs=0.02)


class Fidget(cosim.Controller):
    p_limit_kw = cosim.Output("kW")

    def step(self, now):
        self.p_limit_kw = self.rng.uniform(0, 50)


WEATHERED = [{**WIND, "turbulence": 0.1}, {"type": "solar", "rating_kva": 100, "cloud_cover": 0.4}]


@pytest.mark.parametrize("source", WEATHERED)
def test_the_weather_depends_on_neither_the_step_nor_a_controller(source):
    coarse = run({"x": source}, every="10 min")["x.available_kw"]
    fine = run({"x": source}, every="20 s")["x.available_kw"]
    assert coarse.std().iloc[0] > 1
    assert fine.loc[coarse.index].to_numpy() == pytest.approx(coarse.to_numpy())
    woken = run({"x": source, "c": {"type": Fidget, "controls": "x", "every": "7 min"}}, every="10 min")
    offered = woken["x.available_kw"]
    assert len(offered) > len(coarse)
    assert offered.equals(coarse.reindex(offered.index, method="ffill"))
    assert woken.summary["x"]["curtailed_kwh"] > 0


@pytest.mark.parametrize("every", [5, 30])
def test_wind_statistics_do_not_depend_on_the_step(every):
    farm = {**WIND, "count": 40, "weibull_shape": 2.4, "correlation": 0.3, "correlation_time": "1 h"}
    speeds = run({"w": farm}, "40 d", f"{every} min")["w.hub_speed_m_per_s"].to_numpy()
    weibull = stats.weibull_min(2.4, scale=8 / special.gamma(1 + 1 / 2.4))
    assert np.quantile(speeds, [0.1, 0.5, 0.9]) == pytest.approx(weibull.ppf([0.1, 0.5, 0.9]), rel=0.05)
    normal, lag = stats.norm.ppf(weibull.cdf(speeds)), 60 // every
    assert np.mean(normal[lag:] * normal[:-lag]) == pytest.approx(np.exp(-1), abs=0.04)
    assert np.corrcoef(normal.T)[np.triu_indices(40, 1)].mean() == pytest.approx(0.3, abs=0.04)


def test_recorded_speed_is_carried_to_the_hub_and_through_a_tabulated_curve():
    farm = {
        "type": "wind_farm",
        "count": 3,
        "rating_kva": 100,
        "measured_height_m": 10,
        "hub_height_m": 160,
        "shear": 0.25,
        "power_curve": [[3, 0], [7, 0.2], [11, 1], [20, 0.9]],
        "inputs": {"speed_m_per_s": [1, 4.5, 10]},
    }
    assert run({"w": farm})["w.p_kw"].iloc[0].tolist() == pytest.approx([0, 60, 0])


def test_recorded_wind_power_is_played_as_it_is():
    farm = {"type": "wind_farm", "rating_kva": 100, "inputs": {"available_pu": 0.37}}
    assert run({"w": farm}).summary["w"]["produced_kwh"] == pytest.approx(74)


class Oracle(cosim.Controller):
    forecast: str = "perfect"
    power_kw = cosim.Input("kW", size="any")

    def initialize(self):
        self._seen = self.future("power_kw", np.array([0, 1000, 36_000, 45_030, 86_400]) * 10**9)

    def step(self, now):
        pass


@pytest.mark.parametrize(
    "components",
    [
        *({"pv": source} for source in WEATHERED),
        in_weather({**GREENSBORO, "count": 2, "cloud_cover": 0.3}),
        {"pv": {"type": "load", "count": 2, "variation": 0.4, "inputs": {"demand_kw": 3}}},
    ],
)
def test_a_preview_is_the_mean_of_what_then_happens(components, tmp_path):
    oracle = {"type": Oracle, "inputs": {"power_kw": "pv.p_kw"}}
    with cosim.Simulation(scenario({**components, "oracle": oracle}, "1 d", "5 min"), output=tmp_path / "a.h5") as sim:
        seen = sim.components["oracle"]._seen
        sim.run()
    each_10_s = np.repeat(cosim.load(tmp_path / "a.h5")["pv.p_kw"].to_numpy(), 30, axis=0)
    assert seen == pytest.approx(np.array([part.mean(axis=0) for part in np.split(each_10_s, [100, 3600, 4503])]))


def test_power_that_a_controller_can_curtail_has_no_preview():
    oracle = {"type": Oracle, "inputs": {"power_kw": "w.p_kw"}}
    with pytest.raises(cosim.InputError, match=r"wire 'w\.available_kw'"):
        run({"w": WIND, "c": {"type": Fidget, "controls": "w"}, "oracle": oracle})


class Steady(cosim.Controller):
    q_set_kvar = cosim.Output("kvar")
    p_set_kw = cosim.Output("kW")

    def step(self, now):
        self.q_set_kvar, self.p_set_kw = 30.0, -20.0


@pytest.mark.parametrize("fallback", ["ieee1547", "unity_power_factor"])
def test_an_inverter_falls_back_while_its_commands_are_old(fallback):
    battery = {"type": "battery", "feeder": "feeder", "at": "611.3", "rating_kva": 100, "capacity_kwh": 500}
    components = {
        "feeder": {"type": "feeder", "network": "ieee13", "regulators": "fixed"},
        "b": {**battery, "timeout": "20 s", "fallback": fallback},
        "control": {"type": Steady, "controls": "b", "every": "2 min"},
    }
    recording = run(components, "3 min", "1 s")
    p, q, v, timed_out = (
        recording[f"b.{name}"].iloc[:, 0].to_numpy() for name in ("p_kw", "q_kvar", "v_pu", "timed_out")
    )
    assert timed_out.tolist() == [0] * 21 + [1] * 99 + [0] * 21 + [1] * 39
    assert (p == -20 * (1 - timed_out)).all()
    assert (q[timed_out == 0] == 30).all()
    assert v[119] < 0.975
    assert q[119] == pytest.approx(44 * (0.98 - v[119]) / 0.06 if fallback == "ieee1547" else 0.0, abs=1e-3)
    assert recording.summary["b"]["fallback_minutes"] == pytest.approx(138 / 60)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"type": "solar", "rating_kva": 5, "inputs": {"ghi_w_per_m2": 500}}, "ghi_w_per_m2.*add latitude_deg"),
        ({"type": "solar", "rating_kva": 5, "tilt_deg": 40}, "tilt_deg.*add latitude_deg"),
        ({"type": "solar", "rating_kva": 5, "latitude_deg": 40}, "longitude_deg.*missing"),
        ({**GREENSBORO, "inputs": {"ghi_w_per_m2": 5, "dni_w_per_m2": 5}}, "dhi_w_per_m2.*missing"),
        ({**GREENSBORO, "rating_kva": -1}, "rating_kva.*at least 0"),
        ({"type": "wind_farm", "rating_kva": 5}, "one source of wind and has 0"),
        ({**WIND, "inputs": {"speed_m_per_s": 5}}, "one source of wind and has 2"),
        ({**WIND, "count": 2, "correlation": [[1, 2], [2, 1]]}, "correlation.*eigenvalue"),
        ({**WIND, "count": 3, "correlation": [[1, 0], [0, 1]]}, "correlation.*3 rows"),
        ({**WIND, "count": 2, "correlation": [[1, 0], [0]]}, "correlation.*2 rows"),
        ({**WIND, "power_curve": [[3, 0], [12, 2000]]}, "power_curve.*shares of the rating"),
        ({**WIND, "rated_m_per_s": 30}, "rated_m_per_s.*between"),
        ({"type": "wind_farm", "rating_kva": 5, "turbulence": 0.1, "inputs": {"available_pu": 1}}, "no effect"),
    ],
)
def test_bad_parameters_are_named(table, message):
    with pytest.raises(cosim.InputError, match=message):
        run({"x": table})


@pytest.mark.parametrize(
    ("more", "words"), [({"every": "1 d"}, "sun stands still"), ({"inputs": {"temperature_c": 293}}, "impossible")]
)
def test_solar_settings_that_would_mislead_are_pointed_out(more, words):
    assert words in "\n".join(run({"pv": GREENSBORO | more}).log.message)


def test_a_hub_height_needs_the_height_of_the_speeds():
    with pytest.raises(cosim.InputError, match="hub_height_m: has no effect without measured_height_m"):
        run({"wind": WIND | {"hub_height_m": 140}})
