"""Leaves a Celery backlog: a worker does a few tasks and shuts down, and then 25,000 more come."""

from celery import Celery

from common import URL, finish, redis, running, until

BACKLOG = 25_000
# Celery takes a millisecond or more to send a task, so the others are copies of these messages.
SENT = 500
DONE = 5

app = Celery("celery_backlog", broker=URL)


@app.task(name="plain")
def plain(job: int) -> int:
    """Do a job."""
    return finish(job)


def main() -> None:
    """Send the tasks."""
    with running("celery", "--app", "celery_backlog", "worker", "--pool", "solo", "--without-mingle"):
        for job in range(DONE):
            plain.delay(job)
        until(lambda: redis.hlen("done") == DONE)
    for job in range(SENT):
        plain.delay(job)
    copy = "redis.call('LPUSH', KEYS[1], unpack(redis.call('LRANGE', KEYS[1], 0, ARGV[1] - 1)))"
    for _ in range(BACKLOG // SENT - 1):
        redis.eval(copy, 1, "celery", str(SENT))


if __name__ == "__main__":
    main()
