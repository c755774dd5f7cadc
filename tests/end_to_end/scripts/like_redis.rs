//! The same scripts on Hawker and on `redis-server` give the same replies, errors included.

use hawker_tests::{Launch, Server, render};

/// Each is returned by a script of its own.
const EXPRESSIONS: &str = r#"
{1, 2.9, -2.9, 'x', true, false, nil, 'unreached'}
{1e100, -1e100, 0/0, 2^53}
{{ok = 'a\r\nb'}, {err = 'X a\nb'}, {double = 1.5}, {big_number = '12'}, {map = {a = {1}}}, {set = {a = 1}}}
{verbatim_string = {format = 'md!', string = 'text'}}
{type, cjson.null, coroutine.create(function() end)}
{redis.error_reply('one'), redis.error_reply('-TWO words'), redis.error_reply(), redis.status_reply('fine')}
{redis.sha1hex('a'), redis.sha1hex(12), redis.replicate_commands(), redis.REPL_ALL, redis.LOG_WARNING}
redis.setresp(3) or {true, false, redis.call('get', 'missing') == nil}
redis.setresp(3) or {redis.call('hset', 'h', 'a', 1), redis.call('hgetall', 'h'), redis.call('zincrby', 'z', 0, 'm')}
redis.setresp(3) or {redis.call('sadd', 's', 'a'), redis.call('smembers', 's'), redis.call('lpop', 'missing', 1)}
{redis.call('set', 'n', 2^53), redis.call('get', 'n'), redis.call('echo', -1.5), redis.call('mget', 'n', 'missing')}
redis.call('lpush', 'n', 1)
redis.pcall('lpush', 'n', 1)
{pcall(redis.call, 'lpush', 'n', 1)}
redis.call()
redis.call('nosuch')
redis.call('get')
redis.call('subscribe', 'a')
redis.call('eval', 'return 1', 0)
redis.call('select', 99)
redis.setresp(4)
redis.set_repl(9)
redis.log(9, 'x')
error('text')
error({err = 'MINE table'})
error()
nil + 1
missing
1 +
{pairs(1)}
math.randomseed(7) or {math.random(1000), math.random(-5, 5), tostring(math.random())}
math.random(0)
cjson.encode({1, 'a/b"\\\0\31\127\200', true, cjson.null, {}, {a = {}}, {[2] = 1}, {[1.5] = 1}})
cjson.encode({0.1, 1/3, 1e14, 1e15, 123456789012345, 1e-4, 1e-5, 2^63, -1.5e300, 5e-324, 99999999999999.9})
cjson.encode({z = 1, y = 2, name = 3, [7] = 4, opts = 5, attempts = 6})
cjson.encode({[20] = 1})
cjson.encode({[true] = 1})
cjson.encode(type)
cjson.encode(1/0)
cjson.encode()
{cjson.encode_max_depth(), cjson.encode_number_precision(), cjson.decode_invalid_numbers(), cjson.encode_sparse_array()}
cjson.encode_number_precision(15)
cjson.encode(cjson.decode(' {"b": [1, -2.5e2, null, true], "a": "\\u00e9\\ud83d\\ude00\\n\\/", "c": {}} '))
cjson.encode(cjson.decode('[0x1f, +1, 012, 1., 1E2, 12345678901234567890]'))
tostring(cjson.decode('-Infinity')) .. tostring(cjson.decode('inf'))
cjson.decode('')
cjson.decode('[1,]')
cjson.decode('[1 2]')
cjson.decode('{"a" 1}')
cjson.decode('{1: 1}')
cjson.decode('{"a": 1,')
cjson.decode('{"a": 1]')
cjson.decode('1 "a"')
cjson.decode('"abc')
cjson.decode('"a\\x"')
cjson.decode('"a\\ud83d"')
cjson.decode('[tru]')
cjson.decode('[-]')
cjson.decode('[.5]')
cjson.decode(string.rep('[', 1001))
cjson.decode({})
cmsgpack.pack(0, 127, 128, 255, 256, 65535, 65536, 2^32 - 1, 2^32, -1, -32, -33, -128, -129, -32768, -32769, -2^31 - 1)
cmsgpack.pack(0.5, 0.1, 1/0, 2^64, nil, true, false, type, '', string.rep('x', 32), string.rep('x', 256))
cmsgpack.pack({}, {1, {2}}, {a = 1, bb = 2, ccc = 3}, {[2] = 1}, {1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16})
cjson.encode({cmsgpack.unpack(cmsgpack.pack(-200, 70000, -2^40, 0.5, 0.1, {x = {1, 'a'}, y = false}))})
{#cmsgpack.unpack('\148\1\192\192\2'), #cmsgpack.unpack('\147\1\192\2'), #cmsgpack.unpack('\147\1\2\192')}
{cmsgpack.unpack_limit('\1\2\3', 2)}
{cmsgpack.unpack_one('\1\2\3', 2)}
cmsgpack.unpack_one('\1', 2)
cmsgpack.unpack('\146\1')
cmsgpack.unpack('\193')
cmsgpack.pack()
struct.pack('>bBhHi3I<lfd', -1, 255, -2, 513, -3, 7, -4, 0.5, 0.1)
struct.pack('!4bi xs c3 c0', 1, 2, 'ab', 'cdefg', 'hi')
{struct.unpack('>bBhHi3I<ls', struct.pack('>bBhHi3I<ls', -1, 255, -2, 513, -3, 7, -4, 'end'))}
{struct.unpack('Bc0', 'x\2abc', 2)}
{struct.size('!bd'), struct.size('!2bic3'), struct.size('lT')}
struct.unpack('i', 'abc')
struct.unpack('s', 'abc')
struct.unpack('c0', 'abc')
struct.pack('c4', 'abc')
struct.pack('y')
struct.pack('i')
struct.size('s')
struct.size('!3')
{bit.tobit(2^32 + 5), bit.tobit(2.5), bit.bnot(0), bit.band(7, 13, -1), bit.bor(1, 2), bit.bxor(3, 1), bit.bswap(1)}
{bit.lshift(1, 31), bit.lshift(1, 33), bit.rshift(-1, 28), bit.arshift(-16, 2), bit.rol(2^31, 1), bit.ror(1, 1)}
{bit.tohex(255), bit.tohex(-1, -4), bit.tohex(255, 1), bit.tohex('16', 20)}
bit.band('x')
"#;

#[test]
fn values_libraries_and_errors() {
    let (redis, hawker) = (Launch::redis().start(), Server::start(2));
    let mut differences = Vec::new();
    for protocol in ["2", "3"] {
        let mut clients = [redis.client(), hawker.client()];
        clients.iter_mut().for_each(|client| drop(client.pipeline(&[&format!("HELLO {protocol}"), "FLUSHALL"])));
        for expression in EXPRESSIONS.trim().lines() {
            // In a table, so that the call is no tail call and errors have a line.
            let script = format!("return ({{{expression}}})[1]");
            let [expected, found] = clients.each_mut().map(|client| client.call(&["EVAL", &script, "0"]));
            if expected != found {
                differences.push(format!(
                    "{expression}\n  Redis:  {}\n  Hawker: {}",
                    render(&expected),
                    render(&found)
                ));
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[test]
fn a_dump_of_redis_is_restored() {
    let (redis, hawker) = (Launch::redis().start(), Server::start(2));
    let [mut redis, mut hawker] = [redis.client(), hawker.client()];
    let library = "#!lua name=l\nredis.register_function{function_name = 'f', description = 'd', flags = {'no-writes'},
                   callback = function(keys, args) return {keys, args} end}";
    redis.call(&["FUNCTION", "LOAD", library]);
    let hawker_tests::Frame::Bulk(payload) = redis.call(&["FUNCTION", "DUMP"]) else { panic!("a dump is a string") };
    assert_eq!(render(&hawker.call(&[&b"FUNCTION"[..], b"RESTORE", &payload])), "+OK");
    for command in ["FUNCTION LIST WITHCODE", "FUNCTION STATS", "FCALL_RO f 1 key a b", "FCALL g 0", "FCALL f 2 key"] {
        assert_eq!(hawker.run(command), redis.run(command));
    }
}

#[test]
fn arrays_and_the_order_of_fields_are_encoded_as_in_the_current_redis() {
    let Some(redis) = hawker_tests::Peer::Redis.launch() else { return };
    let servers = [redis.start(), Server::start(1)];
    for script in [
        "local t = {} for i = 1, 60 do t[string.rep('k', i) .. i] = i end return cjson.encode(t)",
        "return cjson.encode(cjson.decode('[[], {}, [1]]'))",
        "return cjson.encode(setmetatable({1, 2, a = 3}, {__is_cjson_array = true}))",
        "return {unpack({}, 2^30, 2^30 + 1)}",
        "cjson.decode_array_with_array_mt(true) return cjson.encode(cjson.decode('[[], {}, [1]]'))",
    ] {
        let [expected, found] = servers.each_ref().map(|server| server.client().call(&["EVAL", script, "0"]));
        assert_eq!(render(&found), render(&expected), "{script}");
    }
}
