"""What the workloads share."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from redis import Redis

PORT = int(os.environ["PORT"])
JOBS = int(os.environ["JOBS"])
URL = f"redis://127.0.0.1:{PORT}/0"

redis = Redis.from_url(URL)


def finish(job: int) -> int:
    """Do a job."""
    redis.hincrby("done", str(job))
    return job


def is_first_attempt(job: int) -> bool:
    """Tell whether this is asked of the job for the first time."""
    return redis.sadd("attempted", job) == 1


def finish_when_retried(job: int) -> int:
    """Do a job at the second attempt."""
    if is_first_attempt(job):
        raise RuntimeError("the first attempt fails")
    return finish(job)


def until(condition: Callable[[], bool]) -> None:
    """Poll. The runner's timeout ends a wait that never does."""
    while not condition():
        time.sleep(0.05)


@contextmanager
def running(*arguments: str) -> Iterator[None]:
    """Run a Python module in this folder meanwhile, and then let it shut down."""
    with subprocess.Popen([sys.executable, "-m", *arguments], cwd=Path(__file__).parent) as process:
        try:
            yield
        finally:
            process.terminate()
