"""The store of unfinished jobs that README.md describes."""

import gzip
import json
from pathlib import Path

_STORED = json.loads(gzip.decompress(Path(__file__).with_name("unfinished_jobs_1.json.gz").read_bytes()))

COMMANDS = _STORED["commands"]
INSTANCES = _STORED["instances"]
JOBS = _STORED["jobs"]
