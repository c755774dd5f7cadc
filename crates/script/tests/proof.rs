//! Which scripts are proven to touch only their `KEYS`.

use std::sync::LazyLock;

use hawker_commands::{CommandTable, FAMILIES};
use hawker_script::{Library, Proof, Script, Vm};

static TABLE: LazyLock<CommandTable> = LazyLock::new(|| {
    CommandTable::new(
        FAMILIES.iter().flat_map(|family| family.commands.iter().map(|&row| (family.name, family.acl, row))),
    )
});

const QUIET: Proof = Proof::OnlyKeys { may_publish: false };

#[track_caller]
fn check(expected: Proof, sources: &[&str]) {
    let proof = |source: &str| Script::compile(source.as_bytes(), &TABLE).expect(source).proof();
    let wrong: Vec<_> = sources.iter().filter(|source| proof(source) != expected).collect();
    assert!(wrong.is_empty(), "not {expected:?}: {wrong:#?}");
}

#[track_caller]
fn check_libraries(expected: Proof, sources: &[&str]) {
    for source in sources {
        let source = format!("#!lua name=library\n{source}");
        let library = Library::compile(source.as_bytes(), &TABLE, &mut Vm::new(0), &|| 0).unwrap();
        assert_eq!(library.functions[0].proof(), expected, "{source}");
    }
}

#[test]
fn usual_scripts_are_proven() {
    check(
        QUIET,
        &[
            "return 1",
            "return redis.call('GET', KEYS[1])",
            "return server.pcall('set', KEYS[tonumber(ARGV[1])], ARGV[2] .. 'x', 'EX', 10)",
            "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) else return 0 end",
            "local key, call = KEYS[1], redis.call call('incr', key) return call('pttl', key)",
            "local keys, r = KEYS, redis return r.call('lmove', keys[1], keys[2], 'LEFT', 'RIGHT')",
            "for i = 1, #KEYS do redis.call('incr', KEYS[i]) end",
            "for _, key in ipairs(KEYS) do redis.call('expire', key, 1) end",
            "return redis.call('del', unpack(KEYS))",
            "return redis.call('hset', KEYS[1], unpack(ARGV))",
            "return redis.call('mset', KEYS[1], 'a', KEYS[2], 'b')",
            "return redis.call('blpop', KEYS[1], KEYS[2], 0)",
            "return redis.call('xgroup', 'create', KEYS[1], 'group', '$')",
            "local key = KEYS[1] if ARGV[1] then key = KEYS[2] end return redis.call('get', key)",
            "local call, n = redis.call, 0 local function f(x) n = n + 1 return call('sadd', KEYS[1], x) end f(1) f(2)",
            "local now = redis.call('time') return cjson.encode({now[1], redis.sha1hex(KEYS[1])})",
        ],
    );
    check(Proof::OnlyKeys { may_publish: true }, &["local function f() redis.call('publish', ARGV[1], 'x') end f()"]);
}

#[test]
fn other_keys_and_commands_are_not() {
    check(
        Proof::Unproven,
        &[
            "redis.call('get', 'key')",
            "redis.call('get', ARGV[1])",
            "redis.call('get', KEYS[1] .. ':x')",
            "redis.call('get', KEYS[9] or 'key')",
            "redis.call('get', ARGV[1] or KEYS[1])",
            "redis.call(ARGV[1], KEYS[1])",
            "redis.call(unpack(ARGV))",
            "redis.call('get', unpack(ARGV))",
            "redis.call('del', KEYS[1], unpack(ARGV))",
            "redis.call('mset', KEYS[1], unpack(ARGV))",
            "redis.call('mset', KEYS[1], 'a', 'b', KEYS[2])",
            "redis.call('blpop', KEYS[1], 'other', unpack(KEYS))",
            "redis.call('rename', KEYS[1], 'other')",
            "redis.call('select', 1) redis.call('get', KEYS[1])",
            "redis.call('move', KEYS[1], 1)",
            "redis.call('sort', KEYS[1], 'by', 'w*')",
            "redis.call('zunionstore', KEYS[1], 1, 'other')",
            "redis.call('georadius', KEYS[1], 0, 0, 1, 'm', 'store', 'other')",
            "redis.call('keys', '*')",
            "redis.call('flushall')",
            "redis.call('xgroup', ARGV[1], KEYS[1])",
        ],
    );
}

#[test]
fn changing_keys_spoils_the_proof() {
    check(
        Proof::Unproven,
        &[
            "KEYS[1] = 'other' redis.call('get', KEYS[1])",
            "KEYS = {'other'} redis.call('get', KEYS[1])",
            "local KEYS = {'other'} redis.call('get', KEYS[1])",
            "local keys = KEYS keys[1] = 'other' redis.call('get', KEYS[1])",
            "table.insert(KEYS, 1, 'other') redis.call('get', KEYS[1])",
            "rawset(KEYS, 1, 'other') redis.call('get', KEYS[1])",
            "setmetatable(KEYS, {__index = function() return 'other' end}) redis.call('get', KEYS[9])",
            "local t = {KEYS} t[1][1] = 'other' redis.call('get', KEYS[1])",
            "local _, keys = ipairs(KEYS) keys[1] = 'other' redis.call('get', KEYS[1])",
            "local t = {pairs(KEYS)} t[2][1] = 'other' redis.call('get', KEYS[1])",
            "local function f() return KEYS end f()[1] = 'other' redis.call('get', KEYS[1])",
            "local keys = ARGV[1] and KEYS or {} keys[1] = 'other' redis.call('get', KEYS[1])",
            "local _ = setmetatable({}, {__add = function(_, keys) keys[1] = 'other' end}) + KEYS",
            "for _ in function(keys) keys[1] = 'other' end, KEYS do end",
            "local function unpack() return 'other' end redis.call('get', unpack(KEYS))",
            "for index in pairs(KEYS) do redis.call('get', index) end",
            "for _, key in ipairs(KEYS) do key = 'other' redis.call('get', key) end",
            "local key = KEYS[1] for i = 1, 2 do redis.call('get', key) key = 'other' end",
            "local key = KEYS[1] local function f() key = 'other' end f() redis.call('get', key)",
            "local key = KEYS[1] local function f() redis.call('get', key) end key = 'other' f()",
            "local key, f = KEYS[1]
             if ARGV[1] then f = function() redis.call('get', key) end else key = 1 end
             local function g() key = 'other' end g() f()",
            "local name = 'ping' local function f() name = 'flushall' end f() redis.call(name)",
        ],
    );
}

#[test]
fn hiding_a_call_spoils_the_proof() {
    check(
        Proof::Unproven,
        &[
            "local call = redis.call call('get', 'other')",
            "local r = server r['pcall']('get', 'other')",
            "redis['ca' .. 'll']('get', 'other')",
            "pcall(redis.call, 'get', 'other')",
            "local t = {f = redis.call} t.f('get', 'other')",
            "local call local function f() call('get', 'other') end call = redis.call f()",
            "local call local function f() call = redis.call end f() call('get', 'other')",
            "local call = ARGV[1] and redis.call or type call('get', 'other')",
            "for _, f in pairs(redis) do pcall(f, 'get', 'other') end",
            "for _ in redis.call, 'get', 'other' do end",
            "coroutine.wrap(redis.call)('get', 'other')",
            "string.gsub('get other', '(%w+) (%w+)', redis.call)",
            "rawget(redis, 'call')('get', 'other')",
            "_G.redis.call('get', 'other')",
            "loadstring('return redis.call(\"get\", \"other\")')()",
            "load(function() end)()",
            "local function f() local function g() redis.call('get', 'other') end g() end f()",
        ],
    );
}

#[test]
fn a_library_is_proven_if_it_keeps_no_state() {
    check_libraries(
        QUIET,
        &[
            "redis.register_function('f', function(keys, args) return redis.call('set', keys[1], args[1]) end)",
            "local LIMIT = 5
             local function clamp(n) return math.min(n, LIMIT) end
             local function f(keys) return clamp(redis.call('llen', keys[1])) end
             server.register_function{function_name = 'f', callback = f, flags = {'no-writes'}}",
        ],
    );
    check_libraries(
        Proof::Unproven,
        &[
            "redis.register_function('f', function(keys, args) return redis.call('get', args[1]) end)",
            "local n = 0 redis.register_function('f', function() n = n + 1 return n end)",
            "local seen = {} redis.register_function('f', function(_, args) table.insert(seen, args[1]) end)",
            "local function f(keys) return redis.call('get', keys[1]) end
             redis.register_function('f', f)
             redis.register_function('g', function() return f({'other'}) end)",
            "local function make(keys) return function() return redis.call('get', keys[1]) end end
             redis.register_function('f', make({'other'}))",
        ],
    );
}
