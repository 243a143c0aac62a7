"""The report in Chromium."""

from contextlib import contextmanager

import pytest

import cosim
from cosim.report import write_report

HOSTILE = '</script><img src="missing.png"><a href="x.html">%{y}&amp;</a>'


@pytest.fixture
def show(visit, tmp_path):
    @contextmanager
    def shown(*recordings, width=1280):
        with visit(write_report(recordings, tmp_path / "report.html").as_uri(), width) as page:
            page.wait_for_selector("body[data-loaded]")
            yield page

    return shown


def settle(page):
    page.wait_for_selector("body[data-drawn=true]")


def card(page, title):
    return page.locator("figure", has=page.get_by_role("img", name=title, exact=True)).first


def drawn(figure):
    return figure.locator(".plot").evaluate("plot => plot.data.flatMap((t) => [...t.y]).filter((y) => y !== null)")


def ranges(page):
    timed = "plots => plots.filter((p) => p.layout.yaxis.fixedrange).map((p) => p.layout.xaxis.range.join())"
    return {tuple(map(float, text.split(","))) for text in page.locator(".plot").evaluate_all(timed)}


def ticks(figure):
    return figure.locator(".xtick text").all_text_contents()


def test_charts_show_the_data_and_zoom_together(district, show):
    recording = district[0]
    with show(recording) as page:
        assert page.locator("figure").count() > 10
        for figure in page.locator("figure").all():
            assert figure.locator(".scatterlayer path, .barlayer path").count() > 0
        voltage = card(page, "Voltage")
        assert max(drawn(voltage)) == pytest.approx(recording.summary["feeder"]["v_max_pu"])
        assert ticks(voltage)[:2] == ["08:0021 Jun", "09:00"]
        assert ranges(page) == {(0, 6 * 3600)}

        area = voltage.locator(".nsewdrag").bounding_box()
        page.mouse.move(area["x"] + area["width"] / 4, area["y"] + 50)
        page.mouse.down()
        page.mouse.move(area["x"] + area["width"] / 2, area["y"] + 50, steps=3)
        page.mouse.up()
        page.wait_for_selector("#zoom-all:enabled")
        settle(page)
        (zoomed,) = ranges(page)
        assert zoomed == pytest.approx((1.5 * 3600, 3 * 3600), abs=90)
        page.mouse.move(area["x"] + area["width"] / 2, area["y"] + 60)
        reading = card(page, "Storage power").locator(".legend b:not(:empty)")
        assert reading.inner_text() == "30"
        page.click("#zoom-all")
        page.locator("#log button", has_text="11:00:00").first.click()
        settle(page)
        assert ranges(page) == {(3 * 3600 - 540, 3 * 3600 + 540)}

        page.click("#zoom-all")
        page.select_option("#signal", "feeder.v_pu")
        page.select_option("#element", label="632.2")
        chosen = card(page, "feeder.v_pu:632.2")
        chosen.wait_for()
        settle(page)
        assert drawn(chosen)[::2] == pytest.approx(list(recording["feeder.v_pu"]["632.2"]))
        page.click("#keep")
        page.select_option("#signal", "pv.p_kw")
        page.select_option("#element", "sum")
        page.get_by_text("Sum of 3").wait_for()
        settle(page)
        assert max(drawn(card(page, "pv.p_kw"))) == pytest.approx(recording["pv.p_kw"].sum(axis=1).max())
        assert page.locator("#explored figure").count() == 2


def test_two_runs_fit_a_phone(district, show):
    with show(*district, width=360) as page:
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        assert "rule.enabled" in page.inner_text("#differences")
        voltage = card(page, "Voltage")
        assert voltage.locator(".legend button").all_inner_texts() == ["on", "off"]
        voltage.get_by_role("button", name="on", exact=True).click()
        settle(page)
        assert max(drawn(voltage)) == pytest.approx(district[1].summary["feeder"]["v_max_pu"])


def test_names_stay_text_and_time_stays_local_across_a_clock_change(waves, show, tmp_path):
    scenario = waves("5 h", "1 min", "2024-10-27T00:00:00", names=["a", HOSTILE], spike_s=600)
    with show(cosim.run(scenario, tmp_path / "a&lt;b.h5")) as page:
        level = card(page, "wave.level")
        labels = [label for label in ticks(level) if label[3:5] == "00"]
        assert labels == ["00:0027 Oct CEST", "01:00", "02:00", "02:0027 Oct CET", "03:00", "04:00"]
        for place in (level.locator(".legend"), page.locator("#log"), page.locator("#summary")):
            assert HOSTILE in place.inner_text()
        assert "a&lt;b.h5" in page.inner_text(".runs")
        # Plotly itself draws the names of bars, points and spans.
        page.evaluate(
            """name => new Board(PlotlyChart, {axis: {start: 0, zone: "", offsets: []}, span: [0, 1]}).add(
                {title: "bars", x: name, limits: [[1, name]],
                 traces: [{kind: "bars", label: name, names: [name], x: [0], y: [2], color: "#000000"}]},
                byId("charts")) && null""",
            HOSTILE,
        )
        settle(page)
        assert ticks(card(page, "bars")) == [HOSTILE]
        assert page.locator("img, main a").count() == 0


def test_runs_that_start_at_different_times_are_lined_up_by_their_starts(waves, show):
    runs = [cosim.run(waves("2 s", "10 ms", start)) for start in ("2024-01-01T05:00:00", "2024-07-01T09:30:00")]
    with show(*runs) as page:
        assert "time since each run's start" in page.inner_text("#window")
        assert ticks(card(page, "wave.seconds"))[:2] == ["00:00:00.0day 1", "00:00:00.5"]
