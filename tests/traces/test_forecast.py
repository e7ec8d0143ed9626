"""Forecasts, against the rates from which the traffic was drawn."""

import random
from collections import Counter
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from traffic import DAY, MONDAY, SITES, as_trace, draw, steady, zipf

import cacheplace
from cacheplace.demand import fitting, forecasting


def expected(rows, objects=200, **options):
    """Return the forecast as a matrix (object × site)."""
    demand = cacheplace.forecast(as_trace(rows), **options).demand
    return np.array([[demand.get(site, {}).get(f"o{obj}", 0) for site in SITES] for obj in range(objects)])


def last_days_counts(rows, day, objects=200):
    counts = Counter((site, name) for time, site, name in rows if time >= MONDAY + day * DAY)
    return np.array([[counts[site, f"o{obj}"] for site in SITES] for obj in range(objects)])


def error(forecast, rates):
    return np.abs(forecast - rates).sum() / rates.sum()


def test_steady_traffic_is_forecast_far_better_than_by_yesterdays_counts():
    rows = steady(8)
    assert error(expected(rows), zipf()) < 0.35 * error(last_days_counts(rows, 7), zipf())


@pytest.mark.parametrize("seed", range(3))
def test_known_objects_get_no_more_than_all_the_requests(seed):
    forecast = cacheplace.forecast(as_trace(steady(3, seed)))
    assert sum(sum(row.values()) for row in forecast.demand.values()) <= forecast.requests * (1 + 1e-9)


def test_the_forecast_is_for_the_window_after_the_last():
    forecast = cacheplace.forecast(as_trace(steady(2)), window=timedelta(hours=6))
    assert (forecast.window, forecast.start) == ("6h", datetime(2026, 1, 7, tzinfo=UTC))
    assert forecast.history_windows == 8
    assert forecast.requests == pytest.approx(zipf().sum() / 4, rel=0.1)


def test_a_likely_pair_that_was_never_seen_has_demand():
    rows = [row for row in steady(4) if row[1:] != ("sfo", "o30")]
    assert expected(rows)[30, 3] > 0.3 * zipf()[30, 3]


def test_sites_with_tastes_of_their_own_are_not_pooled():
    rates = zipf() * (np.arange(200)[:, None] % 4 == np.arange(4))
    forecast = expected(draw(dict.fromkeys(range(6), rates)))
    assert forecast[rates == 0].sum() < 0.03 * forecast.sum()


def test_sites_with_the_same_taste_are_pooled_with_each_other():
    rates = np.full((600, 4), 1.5) * (np.arange(600)[:, None] % 2 == [0, 0, 1, 1])
    rows = [row for row in draw(dict.fromkeys(range(5), rates)) if row[1:] != ("fra", "o0")]
    _, fra, nyc, sfo = expected(rows)[0]
    assert fra > 0.3 > 5 * (nyc + sfo)


@pytest.mark.parametrize("factor", [0.2, 3])
def test_young_objects_fade_or_grow_as_earlier_ones_did(factor):
    def rates(day):
        age = day - np.arange(450) // 50
        return np.outer(np.select([age == 0, age == 1], [5, 5 * factor]), np.ones(4))

    forecast = expected(draw({day: rates(day) for day in range(8)}), 450)
    assert forecast[350:400].mean() == pytest.approx(5 * factor, rel=0.2)
    assert forecast[:350].sum() < 0.1 * forecast.sum()


def weekly(day):
    """Weekends have a third of the traffic, and the opposite taste."""
    return zipf()[::-1] / 3 if day % 7 >= 5 else zipf()


@pytest.mark.parametrize("days", [19, 21], ids=["for a Saturday", "for a Monday"])
def test_a_weekly_rhythm_is_followed(days):
    rows = draw({day: weekly(day) for day in range(days)})
    assert error(expected(rows), weekly(days)) < 0.15 * error(last_days_counts(rows, days - 1), weekly(days))


def test_a_daily_rhythm_is_followed_by_shorter_windows():
    rows = [row for row in steady(6) if (row[0] % DAY < DAY / 2) == (row[1] in ("ams", "fra"))]
    forecast = expected(rows, window="12h")
    assert error(forecast, zipf() * [0.5, 0.5, 0, 0]) < 0.25


@pytest.mark.parametrize(
    "keep",
    [lambda day: not 5 <= day < 6, lambda day: day < 6.1, lambda day: day > 0.9],
    ids=["a missing day", "a last window that is cut short", "a first window that is cut short"],
)
def test_incomplete_logs_do_not_lower_the_forecast(keep):
    forecast = expected([row for row in steady(7) if keep((row[0] - MONDAY) / DAY)])
    assert forecast.sum() == pytest.approx(zipf().sum(), rel=0.05)
    assert error(forecast, zipf()) < 0.15


def test_part_of_one_window_is_scaled_up_to_a_whole_one():
    rows = [row for row in steady(1) if row[0] < MONDAY + DAY / 4]
    assert expected(rows).sum() == pytest.approx(4 * len(rows), rel=0.02)


def test_one_request_is_enough():
    forecast = cacheplace.forecast(as_trace([(MONDAY + 5, "ams", "a", 7)]))
    assert (forecast.demand, forecast.sizes) == ({"ams": {"a": pytest.approx(1)}}, {"a": 7})


def test_the_order_of_the_rows_does_not_matter():
    rows = steady(3)
    shuffled = random.Random(0).sample(rows, len(rows))
    assert cacheplace.forecast(as_trace(shuffled)) == cacheplace.forecast(as_trace(rows))


def test_a_large_catalogue_is_fitted_on_a_sample_and_keeps_its_largest_pairs(monkeypatch):
    monkeypatch.setattr(fitting, "MAX_CELLS", 300)
    monkeypatch.setattr(forecasting, "MAX_CELLS", 300)
    whole = expected(steady(5))
    monkeypatch.setattr(forecasting, "KEPT_PAIRS_PER_SEEN_PAIR", 0)
    monkeypatch.setattr(forecasting, "MIN_KEPT_PAIRS", 100)
    cut = expected(steady(5))
    assert error(whole, zipf()) < 0.15
    assert np.array_equal(cut, np.where(whole >= np.sort(whole, axis=None)[-100], whole, 0))


@pytest.mark.parametrize("window", ["", "1", "0d", "1.5s", "daily", "-1h", "9999d", timedelta(0)])
def test_a_window_that_is_no_duration_is_rejected(window):
    with pytest.raises(cacheplace.InvalidInputError, match="must be a duration such as 15m"):
        cacheplace.forecast(as_trace(steady(1)), window=window)
