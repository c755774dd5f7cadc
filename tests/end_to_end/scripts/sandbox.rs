//! What a script cannot do, and that the server outlives its trying.

use hawker_tests::{Launch, render};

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
        ("unpack({1, 2, 3}, -2^31)", "too many results"),
        ("unpack({}, 0, 2^31 - 1)", "too many results"),
        // Keys that double make a table's length a billion.
        ("local t = {} for i = 30, 0, -1 do t[2^i] = 1 end unpack(t, -2^30)", "too many results"),
        ("table.insert({}, -2^31, 1)", "position out of bounds"),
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
        ("redis.call('setrange', 'large', 9e6, 'x') redis.call('get', 'large')", "not enough memory"),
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

#[test]
fn a_source_has_a_size_limit() {
    let server = Launch::hawker(1).start();
    let mut client = server.client();
    let bracket = format!("return [{}[", "=".repeat(64 << 20));
    let scripts = [
        &bracket,
        "local s = string.rep('=', 2^16) for i = 1, 10 do s = s .. s end assert(loadstring('return [' .. s, 'name'))",
        "local s = string.rep('=', 2^20) assert(load(function() return s end))",
    ];
    for script in scripts {
        let reply = run(&mut client, script);
        assert!(reply.contains("the source is larger than 64 MB"), "{reply:.200}");
    }
    let reply = render(&client.call(&["FUNCTION", "LOAD", &format!("#!lua name=l\n{bracket}")]));
    assert!(reply.contains("the source is larger than 64 MB"), "{reply:.200}");
}

#[test]
fn a_script_leaves_neither_garbage_nor_a_stopped_collector() {
    let server = Launch::hawker(1).start();
    let mut client = server.client();
    run(&mut client, "collectgarbage('setpause', 1e6) collectgarbage('setstepmul', 1) collectgarbage('stop')");
    assert_eq!(
        run(&mut client, "return {collectgarbage('setpause', 200), collectgarbage('setstepmul', 200)}"),
        "[200 200]"
    );
    run(&mut client, "collectgarbage('stop')");
    let churn = "for i = 1, 1e5 do local t = {i} end return collectgarbage('count') < 2000";
    assert_eq!(run(&mut client, churn), "1");
    run(&mut client, "local t, s = {}, string.rep('x', 1e5) for i = 1, 300 do t[i] = s .. i end");
    assert!(client.info_number("used_memory_vm_eval") < 9 << 20);
}

#[test]
fn the_collector_spares_the_name_of_a_chunk_that_is_being_parsed() {
    let script = "
        collectgarbage('setpause', 0) collectgarbage('setstepmul', 1e6)
        for i = 1, 50 do
            local f = load(function() collectgarbage() end) and loadstring('local a = {\"x\"} error(\"e\")', '=name' .. i .. '\\0')
            assert(select(2, pcall(f)) == 'name' .. i .. ':1: e')
        end
        return 1";
    assert_eq!(run(&mut Launch::hawker(1).start().client(), script), "1");
}

#[test]
fn no_text_of_a_script_passes_for_a_second_reply() {
    let server = Launch::hawker(1).start();
    let mut client = server.client();
    let library = "#!lua name=l\nx = redis['a\\r\\n+FORGED']";
    let requests: [&[&str]; 6] = [
        &["EVAL", r"error(redis.error_reply('X a\r\n+FORGED'))", "0"],
        &["EVAL", r"error('a\r\n+FORGED', 0)", "0"],
        &["EVAL", r"return redis.status_reply('a\r\n+FORGED')", "0"],
        &["EVAL", r"return redis.call('a\r\n+FORGED')", "0"],
        &["EVAL", "return [[a\r\n+FORGED]] [[b\r\n+FORGED]] [[", "0"],
        &["FUNCTION", "LOAD", library],
    ];
    for request in requests {
        client.call(request);
        assert_eq!(client.run("PING"), "+PONG", "{request:?}");
    }
}

/// Strings with one hash leave a table in the order in which they came, or its reverse. Others are scattered.
#[test]
fn long_strings_that_differ_in_one_byte_have_different_hashes() {
    let script = "
        for _, len in ipairs({40, 64, 65, 500}) do
            for at = 0, len - 1 do
                local t, last, turns = {}, 0, 0
                for i = 1, 64 do t[string.rep('x', at) .. string.char(3 * i) .. string.rep('x', len - at - 1)] = i end
                for _, i in pairs(t) do turns, last = turns + (math.abs(i - last) > 1 and 1 or 0), i end
                if turns < 16 then return {len, at} end
            end
        end
        return #string.rep('', 2^31 - 1)";
    assert_eq!(run(&mut Launch::hawker(1).start().client(), script), "0");
}
