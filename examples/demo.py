"""Start the service, solve the example through it, and stop it. This is what `make demo` runs."""

import shlex
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cacheplace.client import Client

CACHEPLACE = [sys.executable, "-m", "cacheplace_app.cli"]
EXAMPLE = Path(__file__).with_name("video_cdn.json")
START_SECONDS = 600  # The first start compiles the kernels, which is slow on a small machine.


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


@contextmanager
def service() -> Iterator[str]:
    """Start a service in a temporary folder, yield its URL once it is ready, and then stop it."""
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    with tempfile.TemporaryDirectory(prefix="cacheplace-") as folder:
        log = Path(folder, "serve.log")
        command = [*CACHEPLACE, "serve", "--host", "127.0.0.1", "--port", str(port), "--data-dir", folder]
        with log.open("wb") as output, Client(url) as client:
            server = subprocess.Popen(command, stdout=output, stderr=output)
            try:
                deadline = time.monotonic() + START_SECONDS
                while not client.ready():
                    # The service outlives a worker that cannot start, so only its log tells of one.
                    logged = log.read_text(errors="replace")
                    if server.poll() is not None or "Traceback" in logged or time.monotonic() > deadline:
                        sys.exit(f"The service did not start:\n{logged}")
                    time.sleep(0.2)
                yield url
            finally:
                server.terminate()
                server.wait()


def main() -> int:
    print("Starting the API, a worker and the queue. The first start compiles the solver.", flush=True)
    with service() as url:
        arguments = ["solve", str(EXAMPLE), "--url", url, "--time-limit", "5"]
        print(f"\n$ cacheplace {shlex.join(arguments)}", flush=True)
        status = subprocess.call([*CACHEPLACE, *arguments])
    print("\nThe service has stopped. `make serve` leaves it running.")
    return status


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
