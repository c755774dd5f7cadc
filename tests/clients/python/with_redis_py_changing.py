"""redis-py's cluster client: reliable queues in a cluster that changes. `src/cluster.rs` says what it must do."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

from redis.cluster import RedisCluster
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import ResponseError

from common import PORT

TAGS = os.environ["TAGS"].split()
FINISH = "redis.call('LREM', KEYS[1], 1, ARGV[1]) return redis.call('HINCRBY', KEYS[2], ARGV[1], 1)"
ATTEMPTS = 300

cluster = RedisCluster(host="127.0.0.1", port=PORT, dynamic_startup_nodes=False)


def call(*words: str | int) -> bytes | int:
    """Run a command, and repeat one that a failover has broken off. The client itself follows redirections."""
    for _ in range(ATTEMPTS):
        try:
            reply: bytes | int = cluster.execute_command(*words)
        except RedisConnectionError:
            time.sleep(0.05)
        except ResponseError as error:
            if not str(error).startswith("UNBLOCKED"):
                raise
        else:
            return reply
    raise TimeoutError(words)


def work(tag: str) -> None:
    """Do jobs until one says to stop."""
    while (job := call("BLMOVE", f"{tag}waiting", f"{tag}active", "LEFT", "RIGHT", 0)) != b"stop":
        call("EVAL", FINISH, 2, f"{tag}active", f"{tag}done", int(job))


def main() -> None:
    """Add jobs until told to stop."""
    with ThreadPoolExecutor(len(TAGS)) as pool:
        workers = [pool.submit(work, tag) for tag in TAGS]
        added = 0
        while not call("EXISTS", f"{TAGS[0]}stop") and not any(worker.done() for worker in workers):
            call("RPUSH", f"{TAGS[added % len(TAGS)]}waiting", added)
            added += 1
            time.sleep(0.005)
        for tag in TAGS:
            call("RPUSH", f"{tag}waiting", "stop")
        for worker in workers:
            worker.result()
    call("SET", f"{TAGS[0]}added", added)


if __name__ == "__main__":
    main()
