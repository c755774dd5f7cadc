//! Commands that parse an argument of their own: a regular expression, a filter's header, and a document with FPHA.

#![no_main]

use std::sync::LazyLock;

use hawker_commands::{CommandTable, DryRun, FAMILIES};
use hawker_resp::OwnedArgs;

const REQUESTS: [&str; 3] = ["ARGREP key - + RE _", "BF.LOADCHUNK key 1 _", "JSON.SET key $ _ FPHA FP16"];

static TABLE: LazyLock<CommandTable> = LazyLock::new(|| {
    CommandTable::new(FAMILIES.iter().flat_map(|it| it.commands.iter().map(|&row| (it.name, it.acl, row))))
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut dry_run = DryRun::new(&TABLE, 1);
    for request in REQUESTS {
        let args: OwnedArgs =
            request.split(' ').map(|word| if word == "_" { input } else { word.as_bytes() }).collect();
        _ = dry_run.check(TABLE.find(args.args()).expect("it is a command"), args.args());
    }
});
