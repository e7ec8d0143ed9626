"""The page that `cacheplace replay --report` writes, in a real browser."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from browsing import rows
from playwright.sync_api import expect

from cacheplace.reports.traces import PolicyReplay, Replay, WindowReplay
from cacheplace_app.cli.replay_page.page import replay_page

MARKUP = "<img src=x onerror=alert(1)>&amp;"


def policy(days, cost, share=None):
    """Return figures with this cost on each of these days. The origin serves that percentage of requests."""
    figures = {
        "mean_cost": cost,
        "requests": 100,
        "local_requests": 100 - cost,
        "origin_requests": cost,
        "origin_bytes": cost * 1e8,
        "fill_bytes": 0 if share is None else 2500,
    }
    first = datetime(2025, 3, 3, tzinfo=UTC)
    windows = [WindowReplay(**figures, start=first + timedelta(day), reactive_share=share) for day in days]
    return PolicyReplay(**figures, windows=windows)


@pytest.fixture
def show(page, tmp_path):
    """A function that opens the report on these days, where LRU costs 80 and planning 20."""

    def open_report(days, name="trace.csv"):
        policies = {"lru": policy(days, 80), "plan": policy(days, 20, share=0.1)}
        replay = Replay(window="1d", skip=0, policies=policies, verdict="Planning pays.")
        path = tmp_path / "replay.html"
        path.write_text(replay_page(replay, [Path(name)]), encoding="utf-8")
        page.goto(path.as_uri())

    return open_report


def middles(locator, axis):
    """Return the middle of each element along the axis "x" or "y"."""
    boxes = [element.bounding_box() for element in locator.all()]
    return [box[axis] + box["width" if axis == "x" else "height"] / 2 for box in boxes]


def test_the_page_has_the_verdict_the_table_and_the_numbers_of_each_plot(page, show):
    show([0, 1], name=MARKUP)
    expect(page.get_by_role("heading", level=1)).to_have_text(f"Replay of {MARKUP}")
    expect(page.get_by_text("Planning pays.")).to_be_visible()
    assert page.locator("script, img, link").count() == 0
    assert rows(page, "Policies") == [
        ["lru", "80.0", "", "20.0%", "80.0%", "8 G", "0"],
        ["plan", "20.0", "-75.0%", "80.0%", "20.0%", "2 G", "2.5 k"],
    ]
    for summary in page.get_by_text("The numbers").all():
        summary.click()
    for name, values in {
        "Mean cost": ["80.0", "20.0"],
        "Origin share": ["80.0%", "20.0%"],
        "Origin traffic": ["8 G", "2 G"],
        "Fill traffic": ["2.5 k"],
        "Reactive share": ["10%"],
    }.items():
        assert rows(page, f"{name} by window") == [
            ["2025-03-03 00:00", *values],
            ["2025-03-04 00:00", *values],
        ]


def test_points_lie_at_their_values_and_times_and_a_gap_breaks_the_line(page, show):
    show([0, 1, 3, 4])
    plot = page.get_by_role("img", name="Mean cost by window")
    markers = plot.locator(".plan .marker")
    assert middles(markers, "y") == pytest.approx(4 * middles(plot.get_by_text("20", exact=True), "y"), abs=2)
    days = [middles(plot.get_by_text(f"{day} Mar"), "x")[0] for day in (3, 4, 6, 7)]
    assert middles(markers, "x") == pytest.approx(days, abs=2)
    assert plot.locator(".plan .line").get_attribute("d").count("M") == 2


def test_the_legend_hides_a_policy(page, show):
    show([0, 1])
    figure = page.get_by_role("figure").first
    figure.get_by_label("lru").uncheck()
    expect(figure.locator(".plot .lru")).to_be_hidden()
    expect(figure.locator(".plot .plan")).to_be_visible()


@pytest.mark.parametrize("windows", [1, 10, 300])
def test_no_label_overlaps_another_or_leaves_a_phone_screen(page, show, windows):
    page.set_viewport_size({"width": 360, "height": 740})
    show(range(windows))
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    boxes = page.locator(".plot text").evaluate_all("all => all.map(text => text.getBoundingClientRect())")
    assert len(boxes) > 20
    for number, box in enumerate(boxes):
        assert 0 <= box["left"] < box["right"] <= 360
        for other in boxes[:number]:
            across = min(box["right"], other["right"]) - max(box["left"], other["left"])
            down = min(box["bottom"], other["bottom"]) - max(box["top"], other["top"])
            assert min(across, down) <= 1


def test_the_page_follows_the_colour_scheme(page, show):
    show([0, 1])
    red = "Number(getComputedStyle(document.body).backgroundColor.match(/\\d+/)[0])"
    light = page.evaluate(red)
    page.emulate_media(color_scheme="dark")
    assert page.evaluate(red) < 50 < 200 < light
