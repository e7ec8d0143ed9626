"""From an instance to its plan."""

import csv
import gzip
import json
import re

from browsing import SWAPPED, button, download, look_up, open_job, open_result, rows, upload, verdict
from job_requests import SMALL, SMALL_PLACEMENT, endless, outcome, read, submit
from playwright.sync_api import expect

import cacheplace


def test_an_upload_leads_to_every_part_of_the_result(page, service):
    page.goto(service.url)
    page.get_by_label("Method").select_option("exact")
    page.get_by_label("Time limit").fill("7")
    page.get_by_label("Record a proof").check()
    with page.expect_response("**/solve") as posted:
        upload(page, SWAPPED)
    sentence = "This plan costs 76.9% less than what the caches hold today, and is the best possible."
    expect(verdict(page)).to_have_text(sentence)
    expect(page.get_by_text("Method: exact.")).to_be_visible()
    assert page.url.endswith(posted.value.json()["id"])

    # Lima serves its 40 a, and Quito all 30 b, of 72 requests.
    caches = {name: (fill, share) for name, fill, *_, share in rows(page, "Caches")}
    assert caches == {"lima": ("100.0%", "55.6%"), "quito": ("100.0%", "41.7%")}
    sources = page.get_by_role("region", name="Where requests are served from")
    expect(sources.locator(".figure")).to_have_text(["83.3%", "13.9%", "2.8%"])
    # Without Quito, 20 b cost 100 more and 10 cost 60 more.
    assert rows(page, "Failures") == [
        ["lima", "4,000", "666.7%", "0", "40"],
        ["quito", "2,600", "433.3%", "0", "30"],
    ]
    expect(page.get_by_text("It costs 600, which meets the floor")).to_be_visible()

    look_up(page, "b")
    assert rows(page, "Copies")[0][:3] == ["quito", "Held", "2,600"]
    assert rows(page, "Routes")[1] == ["lima", "quito", "10", "40", "the origin"]

    assert json.loads(download(page, "Download the plan"))["result"]["placement"] == SMALL_PLACEMENT
    steps = csv.DictReader(download(page, "Download the changes").splitlines())
    lima = [(step["action"], step["object"]) for step in steps if step["cache"] == "lima"]
    assert lima == [("evict", "b"), ("fetch", "a")]
    with page.expect_download() as started:
        button(page, "Download the proof").click()
    plan = {"placement": SMALL_PLACEMENT, "optimal": True}
    assert cacheplace.verify(SWAPPED, plan, started.value.path()).faults == []
    page.get_by_text("The certificate’s figures").click()
    assert json.loads(download(page, "Download the fees"))["fees"].keys() == {"lima", "quito"}

    page.reload()
    expect(verdict(page)).to_have_text(sentence)
    expect(page.locator("[aria-current=true]")).to_contain_text("mine.jsonDone")


def test_every_example_is_solved_without_fetching_anything_large(page, service):
    page.goto(service.url)
    page.get_by_label("Target gap").fill("20")
    examples = page.locator("optgroup option").all_text_contents()
    assert len(examples) == 3
    for example in examples:
        page.get_by_label("Instance", exact=True).select_option(example)
        button(page, "Find a plan").click()
        expect(page.get_by_role("heading", name=example)).to_be_visible()
        expect(verdict(page)).to_contain_text("% less than")
    asked = page.evaluate("performance.getEntriesByType('resource').map(entry => entry.name)")
    about_jobs = [url for url in asked if "/jobs/" in url]
    assert about_jobs
    assert all(re.search(r"placement=false|/summary$|/failures$|/routing\?limit=", url) for url in about_jobs)


def test_an_upload_may_be_gzipped_marked_or_in_utf_16(page, service):
    text = json.dumps(SMALL["instance"], ensure_ascii=False).replace("lima", "лима🦙")
    files = {
        "plain.json.gz": gzip.compress(text.encode()),
        "marked.json": text.encode("utf-8-sig"),
        "little.json.gz": gzip.compress(text.encode("utf-16")),
        "big.json": f"\ufeff{text}".encode("utf-16-be"),
        "unmarked.json": text.encode("utf-16-le"),
    }
    page.goto(service.url)
    for name, content in files.items():
        upload(page, content, name)
        expect(page.get_by_role("heading", name=name)).to_be_visible()
        job = outcome(service, page.url.rpartition("=")[2])
        assert job["result"]["placement"] == {"лима🦙": ["a"], "quito": ["b"]}


def test_a_running_job_is_plotted_and_keeps_its_best_when_stopped(page, service, start_endless_job):
    page.goto(service.url)
    job_id = start_endless_job()
    open_job(page, service, job_id)
    plot = page.get_by_role("img", name="the lower bound")
    expect(plot).to_have_accessible_name(re.compile(r"from (\S+) to (?!\1[,.]( |$))"))
    # Each line's heights on the screen, where down is more.
    phi, bound = (
        plot.locator(f"polyline.{name}").evaluate("line => [...line.points].map(point => point.y)")
        for name in ("phi", "bound")
    )
    assert phi == sorted(phi)
    assert bound == sorted(bound, reverse=True)
    assert 0 < bound[-1] - phi[-1] < bound[0] - phi[0]

    button(page, "Stop and keep the best so far").click()
    expect(page.get_by_text("when it was stopped")).to_be_visible()
    job = read(service, job_id)
    assert job["status"] == "cancelled"
    claimed = float(re.search(r"no plan can be more than ([\d.]+)% cheaper", verdict(page).inner_text())[1])
    assert 1 <= claimed / (100 * job["result"]["gap"]) < 1.01

    # Its 60 caches make a table long enough to search and sort.
    caches = page.get_by_role("region", name="How full each cache is")
    assert len(rows(page, "Caches")) == 8
    button(caches, "Show all 60").click()
    button(caches, "Cache").click()
    names = [cache["id"] for cache in endless()["instance"]["caches"]]
    assert [row[0] for row in rows(page, "Caches")] == names
    caches.get_by_label("Find a cache").fill("E 59")
    assert [row[0] for row in rows(page, "Caches")] == ["cache 59"]


def test_a_claim_is_rounded_against_the_plan(page, service):
    page.goto(service.url)
    written = page.evaluate(
        """async () => {
            const { gap, percentDown, share } = await import("./static/scripts/format.js");
            return [gap(0.0010001), gap(0.001), gap(2e-9), percentDown(0.99999), share(0.9999), share(1e-5)];
        }"""
    )
    assert written == ["0.101%", "0.1%", "0.0000002%", "99.9%", ">99.9%", "<0.1%"]


def test_the_opening_sentence_says_what_it_compares_with(page, service):
    small = SMALL["instance"]
    no_origin = small | {"origin_cost": None, "demand": {"lima": {"a": 40, "b": 10}, "quito": {"b": 20}}}
    cases = [
        (small, "costs the same as filling each cache with its own most requested objects", "does not say"),
        # Only the 2 requests for c cost anything today: 200, against the plan's 600.
        (small | {"current": {"lima": ["a", "b"], "quito": ["b"]}}, "costs 200% more", "overfills a cache"),
        (no_origin | {"current": {"lima": ["a"]}}, "hold today leaves 30 unserved", "serves every request"),
    ]
    for instance, idempotency, remark in cases:
        open_result(page, service, instance)
        expect(verdict(page)).to_contain_text(idempotency)
        expect(page.get_by_role("region", name="The result")).to_contain_text(remark)
    expect(page.get_by_text("is lima: 40 requests would have no source at all")).to_be_visible()


def test_jobs_are_listed_in_pages_and_can_be_stopped_and_deleted(page, idle_service):
    jobs = [submit(idle_service) for _ in range(9)]
    page.goto(idle_service.url)
    links = page.get_by_role("navigation", name="Jobs").get_by_role("link")
    expect(links).to_contain_text([job_id[-8:] for job_id in reversed(jobs[1:])])
    button(page, "Older jobs").click()
    links.filter(has_text=jobs[0][-8:]).click()
    expect(page.get_by_text("Waiting for a free worker")).to_be_visible()
    button(page, "Stop").click()
    expect(page.get_by_text("stopped before it had a plan")).to_be_visible()
    page.once("dialog", lambda question: question.accept())
    button(page, "Delete").click()
    expect(page.get_by_role("heading", name="Decide what each cache should hold")).to_be_visible()
    assert idle_service.http.get(f"/jobs/{jobs[0]}").status_code == 404


def test_the_page_shows_which_load_limits_bind(page, service):
    caches = [{"id": "lima", "capacity": 1, "max_load": 30}, {"id": "quito", "capacity": 1, "max_load": 500}]
    open_result(page, service, SMALL["instance"] | {"caches": caches})
    [lima, quito] = rows(page, "Load limits")
    assert (lima[:4], quito[3]) == (["lima", "cache", "100.0%", "yes"], "no")
