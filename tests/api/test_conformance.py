"""schemathesis, briefly and with a fixed seed. CONTRIBUTING.md has the command for a long run."""

import subprocess
import sys
from pathlib import Path

from api_keys import BEN

from cacheplace_app.api.openapi import describe

CONFIG = Path(__file__).with_name("schemathesis.toml")


def test_no_answer_is_a_5xx_or_departs_from_the_document(keyed, tmp_path):
    program = [Path(sys.executable).with_name("schemathesis"), "--config-file", CONFIG]
    options = ["--checks=all", "--phases=examples,fuzzing", "--max-examples=4", "--seed=1", "--no-color"]
    command = [*program, "run", f"{keyed.url}/openapi.json", *options, "-H", f"Authorization: Bearer {BEN}"]
    run = subprocess.run(command, cwd=tmp_path, env={}, capture_output=True, text=True, encoding="utf-8")
    assert run.returncode == 0, run.stdout + run.stderr
    assert f"Tested: {sum(map(len, describe()['paths'].values()))}" in run.stdout
