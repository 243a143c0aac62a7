"""The linear and radial models, against their closed forms and against the AC solution."""

import numpy as np
import pytest

import cosim


def models(scenario):
    with cosim.Simulation(scenario) as simulation:
        feeder, pv = simulation.components["feeder"], simulation.components["pv"]
        return feeder.linear_model([pv]), feeder.radial_model([pv])


def test_single_phase_matrices_are_twice_the_shared_path(feeder_scenario):
    import pandapower.networks

    lines = pandapower.networks.case33bw().line.query("in_service")
    incidence = np.zeros((32, 33))
    incidence[range(32), lines.from_bus], incidence[range(32), lines.to_bus] = 1, -1
    paths = -np.linalg.inv(incidence[:, 1:])
    linear, _ = models(feeder_scenario("case33bw", pv={"at": list(range(1, 33))}))
    for matrix, ohms in ((linear.r, lines.r_ohm_per_km), (linear.x, lines.x_ohm_per_km)):
        assert matrix == pytest.approx(
            2 * paths @ np.diag(ohms * lines.length_km) @ paths.T / (1000 * 12.66**2), rel=1e-6
        )
    assert linear.x_nodes[1:] == pytest.approx(linear.x)


def test_multi_phase_matrices_are_the_turned_impedances(feeder_scenario):
    r = np.array([[0.3465, 0.1560, 0.1580], [0.1560, 0.3375, 0.1535], [0.1580, 0.1535, 0.3414]])
    x = np.array([[1.0179, 0.5017, 0.4236], [0.5017, 1.0478, 0.3849], [0.4236, 0.3849, 1.0348]])
    turn = np.exp(-2j * np.pi / 3 * np.arange(3))
    expected = 2 * turn.conj()[:, None] * (r + 1j * x) * turn * (2000 / 5280) / (1000 * 4.16**2 / 3)
    linear, radial = models(feeder_scenario("ieee13", taps=0, pv={"at": ["632.1", "632.2", "632.3"]}))
    assert linear.r + 1j * linear.x == pytest.approx(expected, rel=1e-3)
    bus = radial.buses.index("632")
    assert radial.r[bus] + 1j * radial.x[bus] == pytest.approx(expected, rel=1e-3)
    assert (radial.buses[radial.parent[bus]], radial.branches[bus]) == ("rg60", ["line.650-632"])
    assert radial.flow_max_kva[bus] == pytest.approx(730 * 4.16 / np.sqrt(3))


@pytest.mark.parametrize(
    ("network", "kw", "switches"),
    [("ieee13", 30, {}), ("ieee123", 30, {}), ("ieee123", 30, {"151-300": "closed"}), ("case33bw", 30, {})],
)
def test_the_linear_model_is_within_0_004_pu_of_ac(feeder_scenario, network, kw, switches):
    rng = np.random.default_rng(0)
    p, q = rng.uniform(0, kw, 30), rng.uniform(-kw / 2, kw / 2, 30)
    pv = {"count": 30, "inputs": {"kw": p.tolist(), "kvar": q.tolist()}}
    with cosim.Simulation(feeder_scenario(network, regulators="fixed", switches=switches, pv=pv)) as simulation:
        simulation.step()
        feeder, fleet = simulation.components["feeder"], simulation.components["pv"]
        model = feeder.linear_model([fleet])
        assert abs(np.sqrt(model.v_squared_nodes + model.r_nodes @ p + model.x_nodes @ q) - feeder.v_pu).max() < 0.004
        assert abs(np.sqrt(model.v_squared + model.r @ p + model.x @ q) - fleet.v_pu).max() < 0.004
        assert abs(np.sqrt(model.v_squared_nodes) - feeder.v_pu).max() > 0.005


@pytest.mark.parametrize(("network", "switches"), [("ieee123", {}), ("ieee123", {"97-197": "open"}), ("case33bw", {})])
def test_the_radial_model_follows_ac_at_half_load(feeder_scenario, network, switches):
    pv = {"count": 10, "inputs": {"kw": 10.0, "kvar": -4.0}}
    scenario = feeder_scenario(network, regulators="fixed", switches=switches, pv=pv, inputs={"load_scale": 0.5})
    recording, (_, radial) = cosim.run(scenario), models(scenario)
    squared, flow = radial.voltages(0.5, -10.0, 4.0)
    v_pu = recording["feeder.v_pu"].iloc[0]
    names = [
        f"{radial.buses[b]}.{p + 1}" if network == "ieee123" else radial.buses[b] for b, p in np.argwhere(radial.phases)
    ]
    assert set(names) == set(v_pu.index[v_pu > 0])
    assert (
        abs(np.sqrt(squared[radial.phases]) - v_pu[names]).drop(["610.1", "610.2", "610.3"], errors="ignore").max()
        < 0.004
    )
    assert flow[0].sum().real == pytest.approx(recording["feeder.p_kw"].iloc[0, 0], rel=0.05)
    assert (radial.parent < np.arange(len(radial.buses))).all()


def test_a_delta_winding_keeps_unbalanced_load_out_of_the_ground_path(small_feeder, feeder_scenario):
    path = small_feeder(
        "vsource.source.mvasc1=0.5",
        "load.c.enabled=no",
        "new transformer.t buses=[c d] conns=[delta wye] kvs=[12.47 0.48] kvas=[500 500] xhl=4",
    )
    scenario = feeder_scenario(path, pv={"at": "d.2", "inputs": {"kw": 60.0}})
    v_pu, (_, radial) = cosim.run(scenario)["feeder.v_pu"].iloc[0], models(scenario)
    assert abs(np.sqrt(radial.voltages(1.0, -60.0)[0]).ravel() - v_pu).max() < 0.002


def test_the_radial_model_refuses_a_loop(feeder_scenario):
    with pytest.raises(cosim.InputError, match="not radial"):
        models(feeder_scenario("ieee123", switches={"151-300": "closed"}, pv={"count": 1}))


def test_an_idle_tertiary_winding_is_left_out_of_the_tree(small_feeder, feeder_scenario):
    # The source is stiff, so that only the transformer drops voltage. Its delta winding ties the phases together.
    path = small_feeder(
        "edit vsource.source mvasc3=1e6 mvasc1=1e6",
        "new transformer.t windings=3 buses=[src d idle]",
        "~ conns=[wye wye delta] kvs=[12.47 4.16 0.48] kvas=[900 900 900]",
        "new load.d bus1=d.1 phases=1 kv=2.4 kw=20 kvar=10",
    )
    _, tree = models(feeder_scenario(path, pv={"at": "d"}))
    solved = cosim.run(feeder_scenario(path))["feeder.v_pu"].iloc[0][["d.1", "d.2", "d.3"]].to_numpy()
    assert "idle" not in tree.buses
    assert solved[0] < 0.998
    assert abs(solved[1] - 1) > 1e-4
    assert np.sqrt(tree.voltages()[0][tree.buses.index("d")]) == pytest.approx(solved, abs=5e-5)
