"""The `cacheplace worker` command."""

from cacheplace_app.cli.settings import DataDir, RedisUrl, Threads, read_settings


def worker(redis_url: RedisUrl = None, data_dir: DataDir = None, threads: Threads = None) -> None:
    """Add one worker to a service, until Ctrl-C.

    With no --redis-url, it joins the service that keeps its data in --data-dir on this machine.

    Each option is also an environment variable: --redis-url is CACHEPLACE_REDIS_URL.
    """
    settings = read_settings(redis_url=redis_url, data_dir=data_dir, threads=threads)
    from cacheplace_worker.processes.init import fork_if_pid_1

    fork_if_pid_1()
    from cacheplace_worker.runner.rq_worker import run_worker

    run_worker(settings)
