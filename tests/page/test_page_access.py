"""The page by keyboard, on a phone and in the dark; and what it keeps out."""

import json

import pytest
from browsing import SWAPPED, button, job_alert, look_up, rows, upload, verdict
from playwright.sync_api import Error, expect

# The contrast ratio of the Web Content Accessibility Guidelines, for the least legible text on show.
WORST_CONTRAST = """() => {
    const channels = color => color.match(/[\\d.]+/g).map(Number);
    const linear = value => value <= 0.04045 ? value / 12.92 : ((value + 0.055) / 1.055) ** 2.4;
    const light = color => [0.2126, 0.7152, 0.0722]
        .reduce((sum, weight, at) => sum + weight * linear(channels(color)[at] / 255), 0.05);
    const behind = node => {
        const color = getComputedStyle(node).backgroundColor;
        return channels(color)[3] === 0 ? behind(node.parentElement) : color;
    };
    const ratios = [...document.body.querySelectorAll("*")]
        .filter(node => node.checkVisibility())
        .filter(node => [...node.childNodes].some(child => child.data?.trim()))
        .map(node => light(getComputedStyle(node).color) / light(behind(node)));
    return [Math.min(...ratios.map(ratio => Math.max(ratio, 1 / ratio))), light(behind(document.body))];
}"""


def renamed(cache, item):
    """Return the small instance, with these ids for Lima and for the object a."""
    return json.loads(
        json.dumps(SWAPPED).replace('"lima"', json.dumps(cache)).replace('"a"', json.dumps(item))
    )


def tab_to(page, target):
    for _ in range(60):
        page.keyboard.press("Tab")
        if target.evaluate("target => target === document.activeElement"):
            expect(target).to_have_css("outline-style", "solid")
            return
    pytest.fail(f"the Tab key does not reach {target}")


def test_the_keyboard_alone_gets_a_plan(page, service):
    page.goto(service.url)
    tab_to(page, page.get_by_label("Instance", exact=True))
    page.keyboard.type("Three")
    tab_to(page, button(page, "Find a plan"))
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", name="Three cities")).to_be_focused()
    expect(page.get_by_text("For example:")).to_be_visible()

    tab_to(page, button(page, "Download the plan"))
    with page.expect_download() as started:
        page.keyboard.press("Enter")
    assert started.value.suggested_filename == "plan.json"
    tab_to(page, button(page.get_by_role("table", name="Caches"), "Cache"))
    page.keyboard.press("Space")
    page.keyboard.press("Space")
    assert [row[0] for row in rows(page, "Caches")] == ["tokyo", "paris", "london"]
    tab_to(page, page.get_by_label("The object’s id"))
    page.keyboard.type("anime.mp4\n")
    assert rows(page, "Copies")[0][:2] == ["tokyo", "Held"]


def test_a_phone_never_scrolls_sideways_and_both_themes_are_legible(page, service):
    item = "videos/" + "x" * 300
    page.set_viewport_size({"width": 320, "height": 640})
    page.goto(service.url)
    upload(page, renamed("c" * 120, item), "n" * 120 + ".json")
    expect(verdict(page)).to_contain_text("76.9% less")
    expect(verdict(page)).to_be_in_viewport()
    page.get_by_text("The certificate’s figures").click()
    look_up(page, item)
    assert rows(page, "Routes")
    upload(page, SWAPPED | {"demand": {"y" * 200: {}}})
    expect(page.get_by_role("alert")).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") == 320

    for scheme in ("light", "dark"):
        page.emulate_media(color_scheme=scheme)
        contrast, lightness = page.evaluate(WORST_CONTRAST)
        assert contrast >= 4.5
        assert (lightness < 0.5) == (scheme == "dark")


def test_an_id_that_looks_like_html_stays_text(page, service):
    cache, item = "<img src=x onerror=alert(1)>", "</td><b>a&amp;b=1#?+</b>"
    page.goto(service.url)
    upload(page, renamed(cache, item), "<i>.json")
    expect(page.get_by_role("heading", name="<i>.json")).to_be_visible()
    button(page, item).click()
    for table in ("Caches", "Failures", "Copies", "Routes"):
        assert cache in [row[0] for row in rows(page, table)]
    expect(page.get_by_text(f"{item} has size 1")).to_be_visible()
    look_up(page, "<u>none</u>")
    expect(job_alert(page)).to_contain_text("<u>none</u>")
    expect(page.locator(".columns").locator("img, b, i, u")).to_have_count(0)


def test_the_policy_lets_no_text_become_markup(page, service, browser_errors):
    page.goto(service.url)
    with pytest.raises(Error, match="TrustedHTML"):
        page.evaluate("document.body.innerHTML = '<b>markup</b>'")
    service.until(
        lambda: page.title() and browser_errors
    )  # Playwright delivers events only during its calls.
    assert browser_errors.pop() == "a violation of require-trusted-types-for"


def test_the_api_docs_work_under_their_policy(page, service):
    policy = page.goto(f"{service.url}/docs").headers["content-security-policy"]
    assert policy.startswith("default-src 'none'; script-src 'self'; style-src 'self';")
    page.get_by_text("/healthz", exact=True).click()
    button(page, "Try it out").click()
    button(page, "Execute").click()
    expect(page.locator(".live-responses-table")).to_contain_text('"status": "ok"')
    paths = service.http.get("/openapi.json").json()["paths"]
    assert not [path for path in paths if path in ("/", "/docs") or path.startswith("/static")]
