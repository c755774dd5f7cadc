"""redis-py's cluster client: a queue of BLPOP, with pipelines, keys in many slots and a shard channel."""

from concurrent.futures import ThreadPoolExecutor

from redis.cluster import RedisCluster

from common import JOBS, PORT, until

WORKERS = 3

cluster = RedisCluster(host="127.0.0.1", port=PORT)


def work() -> None:
    """Do jobs until one says to stop."""
    while (job := cluster.execute_command("BLPOP", "{q}urgent", "{q}waiting", 0)[1]) != b"stop":
        cluster.execute_command("EVAL", "return redis.call('HINCRBY', KEYS[1], ARGV[1], 1)", 1, "done", job)


def main() -> None:
    """Push the jobs in one pipeline, wait for the workers, and ask what a cluster client asks."""
    with ThreadPoolExecutor(WORKERS) as pool:
        workers = [pool.submit(work) for _ in range(WORKERS)]
        with cluster.pipeline() as pipeline:
            for job in range(JOBS):
                pipeline.rpush("{q}urgent" if job % 3 == 0 else "{q}waiting", job)
            pipeline.rpush("{q}waiting", *["stop"] * WORKERS)
            pipeline.execute()
        for worker in workers:
            worker.result()

    keys = [f"key:{number}" for number in range(50)]
    cluster.mset_nonatomic({key: key for key in keys})
    assert cluster.mget_nonatomic(keys) == [key.encode() for key in keys]
    assert sorted(cluster.scan_iter("key:*")) == sorted(key.encode() for key in keys)
    assert all(cluster.cluster_keyslot(key) == cluster.keyslot(key) for key in keys)
    assert list(cluster.execute_command("CLUSTER NODES")) == [f"127.0.0.1:{PORT}"]
    assert cluster.execute_command("CLUSTER INFO")["cluster_state"] == "ok"
    assert len(cluster.execute_command("CLUSTER SHARDS")) == 1

    subscriber = cluster.pubsub()
    subscriber.ssubscribe("news")
    until(lambda: cluster.spublish("news", "hello") == 1)
    until(lambda: (subscriber.get_sharded_message() or {}).get("data") == b"hello")


if __name__ == "__main__":
    main()
