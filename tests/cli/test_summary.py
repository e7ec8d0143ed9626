"""The summary that `cacheplace solve` prints, and the formatting of its numbers."""

import pytest

from cacheplace.schema import Result
from cacheplace_app.cli.output.figures import amount, percent
from cacheplace_app.cli.output.summary import print_summary


@pytest.mark.parametrize(
    ("gap", "text"),
    [(0, "0%"), (0.001, "0.1%"), (0.0010001, "0.101%"), (0.07, "7%"), (1, "100%"), (2e-9, "0.0000002%")],
)
def test_a_gap_is_never_rounded_down(gap, text):
    assert percent(gap) == text


@pytest.mark.parametrize(
    ("number", "text"),
    [(2900.0, "2,900"), (0.1 + 0.2, "0.3"), (123456789.4, "123,456,789"), (1e100, "1e+100"), (0.0, "0")],
)
def test_amounts_are_readable_at_any_scale(number, text):
    assert amount(number) == text


def summary(capsys, caches=1, warnings=(), **certificate):
    result = Result(
        method="auction",
        stopped_by="time_limit",
        seconds=5,
        warnings=warnings,
        placement={
            f"site-{at}": [f"/videos/{'long/' * 20}{n}.mp4" for n in range(3)] for at in range(caches)
        },
        phi=1000,
        total_access_cost=900,
        total_placement_cost=100,
        lower_bound=980,
        gap=0.02,
        optimal=False,
        certificate={"social_welfare": 800, "revenue": 100} | certificate,
        equilibrium={"is_nash": True, "lower_bound": None},
        prices={f"site-{at}": at for at in range(caches)},
    )
    print_summary(result)
    return [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]


def test_the_summary_says_what_was_proved_and_what_was_not(capsys):
    lines = summary(capsys, gamma=1 / 9, auction_ratio=1.125, auction_ratio_holds=False)
    assert lines[:2] == [
        "No plan is more than 2% cheaper than this one.",
        "The auction method reached the time limit after 5.00 s.",
    ]
    assert "Lower bound 980 no feasible plan costs less" in lines
    assert "Auction ratio 1.125 does not hold for this plan; γ = 0.111" in lines


def test_the_summary_gives_the_results_warnings(capsys):
    lines = summary(
        capsys, warnings=["HiGHS died."], gamma=None, auction_ratio=None, auction_ratio_holds=None
    )
    assert lines[2] == "Warning: HiGHS died."


def test_the_summary_lists_the_caches_with_the_highest_prices_and_counts_the_rest(capsys):
    lines = summary(capsys, caches=14, gamma=None, auction_ratio=None, auction_ratio_holds=None)
    rows = [line for line in lines if line.startswith("site-")]
    assert [row.split()[0] for row in rows] == [f"site-{at}" for at in range(13, 3, -1)]
    assert rows[0] == "site-13 13 3 /video...ng/long/0.mp4, /video...ng/long/1.mp4, ..."
    assert "4 more 12" in lines
