"""redis-py: a queue of BLPOP, with a script, a lock and a transaction under WATCH."""

from concurrent.futures import ThreadPoolExecutor

from redis.client import Pipeline

from common import JOBS, redis

WORKERS = 3

finish = redis.register_script("return redis.call('HINCRBY', ARGV[1], cjson.decode(ARGV[2]).job, 1)")


def count_optimistically(pipeline: Pipeline) -> None:
    """Add one to a watched key."""
    count = int(redis.get("watched") or 0)
    pipeline.multi()
    pipeline.set("watched", count + 1)


def work() -> None:
    """Do jobs until one says to stop."""
    while (popped := redis.blpop(["urgent", "waiting"], timeout=4)) and popped[1] != b"stop":
        finish(args=["done", popped[1]])
        redis.transaction(count_optimistically, "watched")
        with redis.lock("lock", timeout=30, sleep=0.001):
            redis.set("locked", int(redis.get("locked") or 0) + 1)


def main() -> None:
    """Push the jobs in one transaction, and wait for the workers."""
    with ThreadPoolExecutor(WORKERS) as pool:
        workers = [pool.submit(work) for _ in range(WORKERS)]
        with redis.pipeline() as pipeline:
            for job in range(JOBS):
                pipeline.rpush("urgent" if job % 3 == 0 else "waiting", f'{{"job": {job}}}')
            pipeline.rpush("waiting", *["stop"] * WORKERS)
            pipeline.execute()
        for worker in workers:
            worker.result()
    assert redis.mget("watched", "locked") == [str(JOBS).encode()] * 2


if __name__ == "__main__":
    main()
