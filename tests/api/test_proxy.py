"""The service behind a real nginx, at a path prefix, and as a container platform reaches it."""

import shutil
import subprocess
from contextlib import contextmanager
from urllib.parse import urljoin

import httpx
import pytest
from fastapi import HTTPException, Request
from job_requests import SMALL, SMALL_PHI

from cacheplace import InvalidInputError
from cacheplace.client import Client
from cacheplace.inputs.reading import parse
from cacheplace_app.api.auth import Authenticator
from cacheplace_app.api.settings import ServiceSettings
from tests.conftest import services

NGINX = """
daemon off; master_process off; pid pid; events {{}}
http {{
    access_log off;
    client_body_temp_path body; proxy_temp_path proxy;
    fastcgi_temp_path fastcgi; uwsgi_temp_path uwsgi; scgi_temp_path scgi;
    server {{
        listen unix:{folder}/socket;
        location /cdn/plans/ {{ proxy_set_header Host $http_host; {rule} }}
    }}
}}
"""
BASE = "http://localhost/cdn/plans/"
# What Kubernetes sets for Services named cacheplace and cacheplace-redis.
SERVICE_LINKS = {
    f"{service}_{name}": value
    for service, port in (("CACHEPLACE", 80), ("CACHEPLACE_REDIS", 6379))
    for name, value in {
        "SERVICE_HOST": "127.0.0.1",
        "SERVICE_PORT": str(port),
        "SERVICE_PORT_HTTP": str(port),
        "PORT": f"tcp://127.0.0.1:{port}",
        f"PORT_{port}_TCP": f"tcp://127.0.0.1:{port}",
        f"PORT_{port}_TCP_PROTO": "tcp",
        f"PORT_{port}_TCP_PORT": str(port),
        f"PORT_{port}_TCP_ADDR": "127.0.0.1",
    }.items()
}
BROWSER = {"User-Agent": "Mozilla/5.0 (X11; Linux x86_64)", "Accept-Language": "en"}


@pytest.fixture(scope="module")
def prefixed(tmp_path_factory):
    """A service at /cdn/plans that holds no answer back."""
    with services(tmp_path_factory.mktemp("prefixed")) as start:
        yield start(CACHEPLACE_ROOT_PATH="/cdn/plans/", CACHEPLACE_MAX_WAIT="0", **SERVICE_LINKS)


@contextmanager
def behind_nginx(service, rule, folder):
    """Yield an HTTP client of an nginx that passes requests on by this rule."""
    nginx = shutil.which("nginx") or shutil.which("/usr/sbin/nginx") or pytest.skip("this needs nginx")
    (folder / "nginx.conf").write_text(NGINX.format(folder=folder, rule=rule))
    with subprocess.Popen([nginx, "-p", folder, "-c", "nginx.conf", "-e", "stderr"]) as process:
        try:
            service.until((folder / "socket").exists, 10)
            transport = httpx.HTTPTransport(uds=str(folder / "socket"), retries=3)
            with httpx.Client(transport=transport, trust_env=False) as http:
                yield http
        finally:
            process.terminate()


@pytest.mark.parametrize(
    ("name", "rule"),
    [
        pytest.param("prefixed", "proxy_pass {}/;", id="stripped"),
        pytest.param("prefixed", "proxy_pass {};", id="kept"),
        pytest.param(
            "service", "proxy_pass {}/; proxy_set_header X-Forwarded-Prefix /cdn/plans;", id="header"
        ),
    ],
)
def test_every_address_that_the_service_gives_leads_through_the_proxy(request, tmp_path_factory, name, rule):
    service = request.getfixturevalue(name)
    with behind_nginx(service, rule.format(service.url), tmp_path_factory.mktemp("nginx")) as http:
        accepted = http.post(BASE + "solve", json=SMALL)
        job = urljoin(BASE, accepted.headers["location"])
        assert job == f"{BASE}jobs/{accepted.json()['id']}"
        assert service.until(lambda: http.get(job).json()["result"])["phi"] == SMALL_PHI
        assert http.get(BASE + "openapi.json").json()["servers"] == [{"url": "/cdn/plans"}]
        assert http.get(BASE + "docs/").headers["location"] == BASE + "docs"
        for path in ("", "docs", "static/scripts/main.js", "static/swagger/swagger-ui-bundle.js"):
            assert http.get(BASE + path).status_code == 200, path


@pytest.mark.parametrize("prefix", ["//other.example", "https://other.example", "/a/..", "/a?b", "a"])
def test_a_prefix_that_leads_elsewhere_is_not_used(strict, prefix):
    accepted = strict.http.post("/solve", json=SMALL, headers={"X-Forwarded-Prefix": prefix})
    assert accepted.headers["location"] == f"/jobs/{accepted.json()['id']}"
    with pytest.raises(InvalidInputError, match="such as /cacheplace"):
        parse(ServiceSettings, {"root_path": prefix})


def test_a_prefix_may_be_the_name_of_a_route(strict):
    assert strict.http.get("/jobs", headers={"X-Forwarded-Prefix": "/jobs"}).json()["jobs"] == []


@pytest.mark.parametrize("path", ["/healthz", "/readyz", "/"])
def test_probes_may_use_head_and_need_no_prefix(prefixed, path):
    response = prefixed.http.head(path)
    assert (response.status_code, response.content) == (200, b"")


def test_head_says_that_a_service_without_workers_is_not_ready(strict):
    assert strict.http.head("/readyz").status_code == 503


def test_the_client_solves_at_a_prefix_however_short_the_longest_wait(prefixed):
    with Client(f"{prefixed.url}/cdn/plans") as client:
        assert client.solve(SMALL["instance"]).phi == SMALL_PHI


def test_the_variables_of_a_kubernetes_service_change_no_setting(monkeypatch):
    plain = ServiceSettings()
    for name, value in SERVICE_LINKS.items():
        monkeypatch.setenv(name, value)
    assert ServiceSettings() == plain
    monkeypatch.setenv("CACHEPLACE_PORT", "eighty")
    with pytest.raises(InvalidInputError, match="port"):
        parse(ServiceSettings, {})


@pytest.mark.parametrize(
    ("host", "headers", "is_let_in"),
    [
        ("blog.example:8000", BROWSER, False),
        ("blog.example.", BROWSER, False),
        ("api.local.blog.example", BROWSER, False),
        ("blog.example", {"User-Agent": "curl/8", "Accept-Language": ""}, False),
        ("blog.example", {"Sec-Fetch-Mode": "cors", "Sec-Fetch-Site": "same-origin"}, False),
        ("plans.example", BROWSER, True),
        ("api:8000", BROWSER, True),
        ("cacheplace.cdn.svc.cluster.local", BROWSER, True),
        ("127.0.0.2", BROWSER, True),
        ("cacheplace.cdn", {"User-Agent": "python-httpx/0.28"}, True),
        ("cacheplace.corp.example", {"Sec-Fetch-Mode": "cors", "Accept-Language": "*"}, True),
    ],
)
def test_beyond_loopback_no_browser_reads_by_a_name_that_a_stranger_could_own(host, headers, is_let_in):
    authenticator = Authenticator(ServiceSettings(host="0.0.0.0", allowed_hosts="plans.example"))
    raw = [(name.lower().encode(), value.encode()) for name, value in (headers | {"Host": host}).items()]
    request = Request({"type": "http", "method": "GET", "headers": raw})
    if is_let_in:
        assert authenticator.authenticate(request, None) is None
    else:
        with pytest.raises(HTTPException, match="CACHEPLACE_ALLOWED_HOSTS"):
            authenticator.authenticate(request, None)
