"""Celery, with the server as its broker and its result backend: a chord, countdowns and retries."""

from celery import Celery, chord

from common import JOBS, URL, finish, finish_when_retried, running

app = Celery("with_celery", broker=URL, backend=URL)
app.conf.task_acks_late = True


@app.task(name="plain")
def plain(job: int) -> int:
    """Do a job."""
    return finish(job)


@app.task(name="flaky", autoretry_for=(RuntimeError,), default_retry_delay=0)
def flaky(job: int) -> int:
    """Do a job at the second attempt."""
    return finish_when_retried(job)


@app.task(name="total")
def total(results: list[int]) -> int:
    """End the chord, as job 0."""
    finish(0)
    return sum(results)


def main() -> None:
    """Send the tasks, and wait for their results."""
    parts, retried, delayed = range(1, JOBS - 20), range(JOBS - 20, JOBS - 10), range(JOBS - 10, JOBS)
    with running("celery", "--app", "with_celery", "worker", "--concurrency", "3", "--loglevel", "warning"):
        whole = chord([plain.s(job) for job in parts])(total.s())
        results = [flaky.delay(job) for job in retried] + [plain.apply_async((job,), countdown=1) for job in delayed]
        assert whole.get(timeout=90) == sum(parts)
        assert [result.get(timeout=30) for result in results] == [*retried, *delayed]


if __name__ == "__main__":
    main()
