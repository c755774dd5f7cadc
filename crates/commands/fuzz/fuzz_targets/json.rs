//! A path, a line break and a document. The text must be stable, and stay so when the matches are removed.

#![no_main]

use hawker_collections::json::{Fate, Node, parse};
use hawker_commands::json_path::Path;

fn assert_canonical(node: &Node) {
    let text = String::from_utf8(node.value().to_text()).expect("it is UTF-8");
    assert_eq!(text.len(), node.value().text_len());
    assert_eq!(parse(&text, None).expect("it is JSON").node.value().to_text(), text.as_bytes());
}

libfuzzer_sys::fuzz_target!(|input: &str| {
    let (path, json) = input.split_once('\n').unwrap_or((input, r#"{"a":[1,{"a":"b"}],"b":2.5}"#));
    let Ok(mut root) = parse(json, None).map(|parsed| parsed.node) else { return };
    assert_canonical(&root);
    let Ok(mut locations) =
        Path::new(path).select(root.value()).map(|matches| Vec::from_iter(matches.into_iter().map(|it| it.location)))
    else {
        return;
    };
    locations.sort_unstable();
    root.update(&locations, &mut |_, _| Fate::Remove);
    assert_canonical(&root);
});
