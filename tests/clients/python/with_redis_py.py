"""redis-py: a queue of BLPOP, with a script, a lock, a transaction under WATCH, and its cache."""

from concurrent.futures import ThreadPoolExecutor

from redis import Redis
from redis.cache import CacheConfig
from redis.client import Pipeline

from common import JOBS, PORT, redis, until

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


def read_through_cache() -> None:
    """Read a key from the client's own cache until another client changes it."""
    caching = Redis(host="127.0.0.1", port=PORT, protocol=3, cache_config=CacheConfig())
    redis.set("cached", "old")
    assert caching.get("cached") == b"old"
    hits = redis.info("stats")["keyspace_hits"]
    assert [caching.get("cached") for _ in range(10)] == [b"old"] * 10
    assert redis.info("stats")["keyspace_hits"] == hits
    redis.set("cached", "new")
    until(lambda: caching.get("cached") == b"new")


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
    read_through_cache()


if __name__ == "__main__":
    main()
