//! What a script cannot do, and that the server outlives its trying.

use hawker_tests::Launch;

use super::run;

fn check(cases: &[(&str, &str)]) {
    let server = Launch::hawker(1).flags(["--script-memory-limit=8mb"]).start();
    let mut client = server.client();
    for (script, expected) in cases {
        let reply = run(&mut client, script);
        assert!(reply.starts_with("-ERR ") && reply.contains(expected), "{script}\n{:.200}", reply);
        assert_eq!(
            run(&mut client, "return #string.rep('x', 1e6) .. redis.call('ping').ok"),
            "\"1000000PONG\"",
            "{script}"
        );
    }
}

#[test]
fn shared_tables_cannot_be_changed() {
    let scripts = [
        "redis = 1",
        "KEYS = {}",
        "_G.new = 1",
        "redis.call = nil",
        "string.rep = nil",
        "rawset(_G, 'redis', 1)",
        "rawset(string, 'rep', 1)",
        "table.insert(cjson, 1)",
        "setmetatable(math, {})",
        "getmetatable(_G).__index = {}",
        "getmetatable('').__index = {}",
        "getmetatable('').__index.rep = nil",
        "select(2, pairs(table)).concat = nil",
        "rawget(_G, 'bit').band = nil",
        "loadstring('leak = 1')()",
    ];
    check(&scripts.map(|script| (script, "Attempt to modify a readonly table")));
}

#[test]
fn the_machine_and_bytecode_are_out_of_reach() {
    let missing =
        ["io", "debug", "require", "package", "dofile", "loadfile", "print", "getfenv", "setfenv", "newproxy"];
    let scripts = missing.map(|name| format!("return {name}"));
    check(&scripts.each_ref().map(|script| (script.as_str(), "nonexistent global variable")));
    check(&[
        ("os.execute('true')", "attempt to call field 'execute'"),
        ("assert(loadstring(string.dump(function() end)))", "unexpected symbol"),
        (
            "local code = string.dump(function() end) assert(load(function() local c = code code = nil return c end))",
            "unexpected symbol",
        ),
        ("\x1bLuaQ", "Error compiling script"),
    ]);
}

#[test]
fn deep_nesting_gives_an_error() {
    check(&[
        ("local function f() return 1 + f() end return f()", "stack overflow"),
        ("local function f() string.gsub('x', '.', f) end f()", "stack overflow"),
        ("local function f() coroutine.wrap(f)() end f()", "stack overflow"),
        ("assert(loadstring('return ' .. string.rep('(', 1e5)))", "too many syntax levels"),
        ("string.find(string.rep('a', 3e5), string.rep('a?', 3e5))", "pattern too complex"),
        ("unpack({}, -2^31, 2^31 - 1)", "too many results"),
        ("cjson.decode_max_depth(1e9) cjson.decode(string.rep('[', 1e6))", "too many nested"),
        ("cjson.encode_max_depth(1e9) local t = {} t[1] = t cjson.encode(t)", "excessive nesting"),
        ("cmsgpack.unpack(string.rep('\\145', 1e6))", "stack overflow"),
        ("cmsgpack.unpack(string.rep('\\1', 1e6))", "stack overflow"),
        ("struct.unpack(string.rep('b', 1e5), string.rep('x', 1e5))", "stack overflow"),
    ]);
}

#[test]
fn runaway_memory_gives_an_error() {
    let wide = "local t = {string.rep('x', 1e4)} for i = 1, 15 do t = {t, t, t, t} end";
    check(&[
        ("local s = 'x' while true do s = s .. s end", "not enough memory"),
        ("local t = {} while true do t[#t + 1] = {} end", "not enough memory"),
        ("local last while true do local t = redis.status_reply('') t.ok, last = last, t end", "not enough memory"),
        ("local last while true do local t = cjson.new() t.null, last = last, t end", "not enough memory"),
        ("return string.rep('x', 2^30)", "not enough memory"),
        (
            "local t, s = {}, string.rep('x', 1e5) for i = 1, 1e9 do t[i] = redis.call('echo', s .. i) end",
            "not enough memory",
        ),
        ("cjson.decode('[' .. string.rep('[],', 3e5) .. '1]')", "not enough memory"),
        ("load(function() return 'x = 1 ' .. string.rep(' ', 1e4) end)()", "attempt to call a nil value"),
        (&format!("{wide} cjson.encode(t)"), "not enough memory"),
        (&format!("{wide} cmsgpack.pack(t)"), "not enough memory"),
        (&format!("{wide} return t"), "larger than script-memory-limit"),
    ]);
}

#[test]
fn coroutines_that_nest_too_deep_in_full_memory_do_not_end_the_process() {
    let script = "
        local resume, chain, kept = coroutine.resume, {}, {}
        for i = 1, 250 do chain[i] = coroutine.create(function() resume(chain[i + 1]) end) end
        for i = 1, 2e5 do kept[i] = false end
        collectgarbage('stop')
        pcall(function() for i = 1, 2e5 do kept[i] = i .. '' end end)
        resume(chain[1])
        return string.rep('x', 100)";
    let server = Launch::hawker(1).flags(["--script-memory-limit=8mb"]).start();
    let reply = run(&mut server.client(), script);
    assert!(reply.contains("not enough memory"), "{reply}");
}
