"""redis-py's helpers for JSON and Bloom filters: a queue in a document, and a filter against repeats."""

from typing import Any

from redis import Redis

from common import JOBS, PORT, redis


def use_documents(client: Redis) -> None:
    """Call each kind of helper, and check what it makes of the reply."""
    json: Any = client.json()
    assert json.set("doc", "$", {"name": "é", "count": 1, "on": True, "tags": ["a"], "inner": {"count": 2.5}})
    assert json.set("doc", "$.name", "x", nx=True) is None
    assert json.get("doc", "$..count") == [1, 2.5]
    assert json.get("doc", ".inner") == {"count": 2.5}
    assert json.numincrby("doc", "$..count", 2) == [3, 4.5]
    assert json.strappend("doc", "!", "$.name") == [3]
    assert json.toggle("doc", "$.on") == [0]
    assert json.arrinsert("doc", "$.tags", 0, {"b": None}) == [2]
    assert json.arrindex("doc", "$.tags", "a") == [1]
    assert json.arrtrim("doc", "$.tags", 0, 0) == [1]
    assert json.merge("doc", "$", {"inner": None})
    assert json.objlen("doc") == 4  # noqa: PLR2004
    assert json.mset([("one", "$", [1]), ("two", "$", [2])])
    assert json.mget(["one", "two", "none"], "$[0]") == [[1], [2], None]
    assert [json.clear("doc", "$.count"), json.delete("doc", "$.on")] == [1, 1]
    assert json.get("doc") == {"name": "é!", "count": 0, "tags": [{"b": None}]}


def use_filters(client: Redis) -> None:
    """Fill a filter, and copy it in chunks."""
    bloom: Any = client.bf()
    client.delete("filter", "copy")
    assert bloom.create("filter", 0.001, 2, expansion=4)
    assert bloom.insert("filter", ["a", "b", "c", "a"], noCreate=True) == [1, 1, 1, 0]
    cursor, chunk = bloom.scandump("filter", 0)
    while cursor:
        bloom.loadchunk("copy", cursor, chunk)
        cursor, chunk = bloom.scandump("filter", cursor)
    assert bloom.mexists("copy", "a", "c", "d") == [1, 1, 0]
    assert bloom.card("copy") == len("abc")


def main() -> None:
    """Queue every job twice, and do it once."""
    for protocol in (2, 3):
        client = Redis(host="127.0.0.1", port=PORT, protocol=protocol)
        use_filters(client)
    use_documents(Redis(host="127.0.0.1", port=PORT, protocol=2))
    use_documents(redis)
    assert {module[b"name"] for module in redis.module_list()} == {b"ReJSON", b"bf"}
    json: Any = redis.json()
    bloom: Any = redis.bf()
    json.set("queue", "$", [{"job": job} for job in range(JOBS)] * 2)
    bloom.reserve("seen", 1e-9, JOBS)
    while (popped := json.arrpop("queue", ".", 0)) is not None:
        if bloom.add("seen", popped["job"]):
            redis.hincrby("done", popped["job"], 1)
    assert bloom.info("seen").insertedNum == JOBS


if __name__ == "__main__":
    main()
