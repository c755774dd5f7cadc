"""RQ, with two forking workers: plain, retried, scheduled and dependent jobs."""

from datetime import timedelta

from rq import Queue, Retry

from common import JOBS, URL, finish, finish_when_retried, redis, running, until


def main() -> None:
    """Enqueue the jobs, and wait for their results."""
    queue = Queue("jobs", connection=redis)
    worker = ("rq.cli", "worker", "--url", URL, "--with-scheduler", "--quiet", "jobs")
    jobs = [queue.enqueue(finish, job) for job in range(JOBS - 20)]
    jobs += [queue.enqueue(finish_when_retried, job, retry=Retry(max=2)) for job in range(JOBS - 20, JOBS - 10)]
    jobs += [queue.enqueue_in(timedelta(seconds=1), finish, job) for job in range(JOBS - 10, JOBS - 1)]
    jobs.append(queue.enqueue(finish, JOBS - 1, depends_on=jobs[-3:]))
    with running(*worker), running(*worker):
        until(lambda: queue.finished_job_registry.count + queue.failed_job_registry.count >= JOBS)
    assert [job.return_value(refresh=True) for job in jobs] == list(range(JOBS))
    assert queue.count == 0


if __name__ == "__main__":
    main()
