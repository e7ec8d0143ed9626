"""Caches with an HTTPS origin, with an odd id, or inside a configuration of the operator's own."""

import json
import ssl
import subprocess

import pytest
from loopback_cdn import NGINX, running
from two_caches import SIZE, Cdn

OWN_CONFIGURATION = """
user root;
pid {root}/nginx.pid;
error_log {root}/logs/error.log;
events {{}}
http {{
    include {root}/cacheplace-http.conf;
    map $host $greeting {{ default hello; }}
    types {{ text/html html; }}
    default_type application/octet-stream;
    gzip on;
    access_log off;
    {temporary_paths}
    server {{
        listen {listen};
        add_header X-Greeting $greeting;
        include {root}/cacheplace-server.conf;
        location = /status {{ return 204; }}
    }}
}}
"""


@pytest.fixture
def certificate(tmp_path):
    """A self-signed certificate for localhost, and a server's context that presents it."""
    file, key = tmp_path / "certificate.pem", tmp_path / "key.pem"
    command = "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=localhost"
    subprocess.run([*command.split(), "-keyout", key, "-out", file], check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(file, key)
    return file, context


def test_an_https_origin_fills_the_cache_and_serves_its_misses(run, tmp_path, monkeypatch, certificate):
    file, context = certificate
    monkeypatch.setenv("SSL_CERT_FILE", str(file))
    with running(tmp_path, ["near", "far"], {"/miss": SIZE}, run, tls=context) as (origin, caches):
        cdn = Cdn(run, tmp_path, origin, caches)
        cdn.plan(near=["/a", "/b"], size=300 * SIZE)
        assert "2 from the origin" in cdn.apply(cdn.near, "--connections", "1").out
        assert [*map(cdn.served_by, ["/a", "/b", "/miss", "/miss"])] == [
            "planned",
            "planned",
            "origin",
            "lru",
        ]


def test_an_origin_whose_certificate_is_not_trusted_is_not_asked(run, tmp_path, certificate):
    with running(tmp_path, ["near", "far"], {}, run, tls=certificate[1]) as (origin, caches):
        cdn = Cdn(run, tmp_path, origin, caches)
        cdn.plan(near=["/a"])
        assert "certificate" in cdn.apply(cdn.near, status=1).err
        assert (cdn.near.get("/a")[0], origin.requests) == (502, {})


def test_the_two_files_can_be_included_in_another_configuration(run, tmp_path):
    with running(tmp_path, ["near", "far"], {"/miss": SIZE}, run) as (origin, caches):
        cdn = Cdn(run, tmp_path, origin, caches)
        near, generated = cdn.near, (cdn.near.root / "nginx.conf").read_text().splitlines()
        paths = "".join(line for line in generated if "_temp_path" in line)
        near.stop()
        (near.root / "nginx.conf").write_text(
            OWN_CONFIGURATION.format(root=near.root, listen=near.listen, temporary_paths=paths)
        )
        near.start()
        cdn.plan(near=["/a.html"], far=["/b"])
        cdn.apply(cdn.far), cdn.apply(near, "--pid-file", near.root / "nginx.pid")
        assert [*map(cdn.served_by, ["/a.html", "/b", "/miss"])] == ["planned", "sibling", "origin"]
        headers = near.get("/a.html")[2]
        assert (headers["Content-Type"], headers["X-Greeting"]) == ("video/mp4", "hello")
        assert near.get("/status")[0] == 204


def test_any_cache_id_gives_a_valid_configuration(run, tmp_path):
    name, edges = "a b'\"$x;}é😀", tmp_path / "edges.json"
    addresses = {"listen": "127.0.0.1:1081", "peer": "127.0.0.1:1082"}
    edges.write_text(json.dumps({"origin": "https://127.0.0.1/base/", "caches": {name: addresses}}))
    flags = ["--cache", name, "--edges", edges, "--root", tmp_path / "my root"]
    assert run("edge", "init", *flags).status == 0
    subprocess.run([NGINX, "-t", "-p", tmp_path / "my root", "-c", "nginx.conf"], check=True)
    assert json.loads(run("edge", "holdings", *flags).out) == {name: []}

    edges.write_text(json.dumps({"origin": "http://a; root /", "caches": {name: addresses}}))
    status, _, errors = run("edge", "init", *flags)
    assert (status, "edges.json: origin is" in errors) == (2, True)
