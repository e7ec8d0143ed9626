"""The wheel, the lock file, and the commands that the container files name, run as local processes."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import zipfile
from itertools import chain
from pathlib import Path

import pytest
import yaml
from job_requests import SMALL, SMALL_PHI
from packaging.requirements import Requirement

from cacheplace.client import Client
from cacheplace_worker.store.connection import await_server, connect
from tests.conftest import server_binary

ROOT = Path(__file__).parents[2]
DOCKERFILE = (ROOT / "Dockerfile").read_text().replace("\\\n", "")
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
VERSION = PROJECT["version"]


def instruction(name):
    """The words of the Dockerfile's one instruction of this name that is written as a list."""
    [words] = re.findall(rf'^{name} [^["\n]*(\[".*\])$', DOCKERFILE, re.MULTILINE)
    return json.loads(words)


def status_of(name, **variables):
    program, *arguments = instruction(name)
    assert program == "python"
    return subprocess.run([sys.executable, *arguments], env=os.environ | variables, check=False).returncode


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A folder into which the wheel is unpacked. It is built from only the files that Docker is sent."""
    source, site = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("site")
    for name in re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE):
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(ROOT / name, source)
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel"], cwd=source, check=True)
    [wheel] = source.glob("dist/*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    return site


def python_beside(site, folder, *arguments):
    """Run Python in a user's folder, with the wheel and the dependencies on its path but not the checkout."""
    path = os.pathsep.join([str(site), sysconfig.get_path("purelib"), sysconfig.get_path("platlib")])
    command = [sys.executable, "-S", "-B", *arguments]
    return subprocess.check_output(command, cwd=folder, env=os.environ | {"PYTHONPATH": path}, text=True)


def test_the_wheel_holds_our_three_packages_whole_and_one_file_under_app(site):
    def files(root, folder):
        paths = (root / folder).rglob("*")
        return {
            path.relative_to(root) for path in paths if path.is_file() and "__pycache__" not in path.parts
        }

    ours = files(ROOT, "cacheplace") | files(ROOT / "app", "cacheplace_app")
    ours |= files(ROOT / "worker", "cacheplace_worker") | {Path("app/cli.py")}
    assert {path for path in files(site, ".") if not path.parts[0].endswith(".dist-info")} == ours


@pytest.mark.parametrize("init", [[], ["app/__init__.py"]], ids=["namespace package", "regular package"])
def test_the_command_works_beside_a_users_own_app_and_worker(site, tmp_path, init):
    (tmp_path / "app").mkdir()
    for name in ["app/main.py", "worker.py", *init]:
        (tmp_path / name).write_text("OWNER = 'user'")
    script = """
import app.main, worker, cacheplace_app.serve, cacheplace_worker.__main__
from cacheplace_app.cli import main
print(app.main.OWNER, worker.OWNER)
main()
"""
    assert python_beside(site, tmp_path, "-c", script, "--version") == f"user user\ncacheplace {VERSION}\n"


def test_the_command_also_runs_as_the_module_app_cli(site, tmp_path):
    assert python_beside(site, tmp_path, "-m", "app.cli", "--version") == f"cacheplace {VERSION}\n"


def test_the_lock_file_pins_a_version_that_suits_each_requirement():
    lines = (ROOT / "requirements.lock").read_text().splitlines()
    pins = [Requirement(line) for line in lines if not line.lstrip().startswith("#")]
    for text in chain(PROJECT["dependencies"], *PROJECT["optional-dependencies"].values()):
        wanted = Requirement(text)
        versions = [spec.version for pin in pins if pin.name == wanted.name for spec in pin.specifier]
        assert versions, f"{wanted.name} is not pinned: run `make lock`"
        assert all(version in wanted.specifier for version in versions), f"{text}: run `make lock`"
    assert [pin for pin in pins if pin.url] == []


def test_the_image_warms_the_kernels_and_is_healthy_only_with_a_worker(service, idle_service):
    assert (instruction("ENTRYPOINT"), instruction("CMD")) == (["cacheplace"], ["serve"])
    assert status_of("RUN") == 0
    assert status_of("HEALTHCHECK", CACHEPLACE_PORT=str(service.http.base_url.port)) == 0
    assert status_of("HEALTHCHECK", CACHEPLACE_PORT=str(idle_service.http.base_url.port)) == 1


@pytest.mark.slow
def test_the_commands_of_the_compose_file_solve_a_job(start_command, tmp_path_factory):
    folder = tmp_path_factory.mktemp("redis")
    url = f"unix://{folder}/socket"
    # Compose puts in the default of each variable that is not set.
    arguments = [re.sub(r"\$\{\w+:-(.*)\}", r"\1", word) for word in COMPOSE["redis"]["command"][1:]]
    local = ["--port", "0", "--unixsocket", "socket"]
    with subprocess.Popen([server_binary(), *arguments, *local], cwd=folder) as redis:
        try:
            await_server(url, starting=lambda: redis.poll() is None)
            api = start_command(*COMPOSE["api"]["command"], "--port", 0, "--redis-url", url)
            worker = start_command(*COMPOSE["worker"]["command"], "--redis-url", url)
            worker.logged("is ready")
            with Client(api.logged(r"listening on (\S+)")) as client, connect(url) as store:
                assert client.solve(SMALL["instance"]).phi == SMALL_PHI
                assert store.info("persistence")["aof_enabled"]
                assert store.info("memory")["maxmemory"] == 2 * 2**30
                (folder / "dump.rdb").mkdir()  # No snapshot can take this name.
                store.bgsave()
                api.until(lambda: store.info("persistence")["rdb_last_bgsave_status"] == "err")
                assert client.solve(SMALL["instance"]).phi == SMALL_PHI
            worker.close()
        finally:
            redis.terminate()
