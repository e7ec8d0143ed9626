"""The `cacheplace serve` command."""

from typing import Annotated

from cacheplace_app.cli.settings import DataDir, RedisUrl, Threads, read_settings, setting


def serve(
    host: Annotated[str | None, setting("host", "ADDRESS")] = None,
    port: Annotated[int | None, setting("port", "N")] = None,
    workers: Annotated[int | None, setting("workers", "N")] = None,
    threads: Threads = None,
    data_dir: DataDir = None,
    redis_url: RedisUrl = None,
) -> None:
    """Run the API, its workers and their queue, until Ctrl-C.

    Each option is also an environment variable: --data-dir is CACHEPLACE_DATA_DIR.
    """
    settings = read_settings(
        host=host, port=port, workers=workers, threads=threads, data_dir=data_dir, redis_url=redis_url
    )
    from cacheplace_worker.processes.init import fork_if_pid_1

    fork_if_pid_1()
    from cacheplace_app.serve import serve as run_service

    run_service(settings)
