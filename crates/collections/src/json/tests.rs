use fastrand::Rng;

use super::*;
use crate::ValueType;

/// A document as a plain tree.
#[derive(Clone)]
enum Model {
    Scalar(String),
    Array(Vec<Model>),
    Object(Vec<(String, Model)>),
}

fn name(rng: &mut Rng) -> String {
    let stem = *rng.choice(&["", "a", "name", "\\\"", "\\\\", "]},", "é\\n"]).unwrap();
    format!("{}{}", stem.repeat(if rng.u16(..300) == 0 { 700 } else { 1 }), rng.u16(..2000))
}

impl Model {
    fn random(rng: &mut Rng, size: usize) -> Model {
        let len = if rng.bool() { size } else { rng.usize(..=size.min(4)) };
        let child = |rng: &mut Rng| {
            let size = rng.usize(..=size / len.max(1)).min(size - 1);
            Model::random(rng, size)
        };
        match rng.u8(..2) {
            _ if size == 0 => Model::Scalar(match rng.u8(..4) {
                0 => rng.i32(..).to_string(),
                1 => rng
                    .choice(["null", "true", "1.5", "-1e30", "18446744073709551615", "[]"])
                    .unwrap()
                    .replace("[]", "0"),
                _ => format!("\"{}\"", name(rng)),
            }),
            0 => Model::Array((0..len).map(|_| child(rng)).collect()),
            _ => {
                let members: std::collections::BTreeMap<_, _> = (0..len).map(|_| (name(rng), child(rng))).collect();
                Model::Object(members.into_iter().collect())
            }
        }
    }

    fn text(&self) -> String {
        let join = |children: Vec<String>| children.join(",");
        match self {
            Model::Scalar(text) => text.clone(),
            Model::Array(elements) => format!("[{}]", join(elements.iter().map(Model::text).collect())),
            Model::Object(members) => {
                format!(
                    "{{{}}}",
                    join(members.iter().map(|(name, value)| format!("\"{name}\":{}", value.text())).collect())
                )
            }
        }
    }

    fn node(&self) -> Node {
        parse(&self.text(), None).unwrap().node
    }

    fn len(&self) -> usize {
        match self {
            Model::Scalar(_) => 0,
            Model::Array(elements) => elements.len(),
            Model::Object(members) => members.len(),
        }
    }

    fn at(&mut self, location: &[u32]) -> &mut Model {
        location.iter().fold(self, |model, &ordinal| match model {
            Model::Array(elements) => &mut elements[ordinal as usize],
            Model::Object(members) => &mut members[ordinal as usize].1,
            Model::Scalar(_) => unreachable!(),
        })
    }

    fn remove(&mut self, ordinal: usize) {
        match self {
            Model::Array(elements) => _ = elements.remove(ordinal),
            Model::Object(members) => _ = members.remove(ordinal),
            Model::Scalar(_) => unreachable!(),
        }
    }

    /// Every way of reading must agree with it.
    fn check(&self, value: Value) {
        assert_eq!((value.len(), value.children().count()), (self.len(), self.len()));
        assert!(value.child(self.len()).is_none() && value.member(b"absent").is_none());
        match self {
            Model::Scalar(text) => assert_eq!(value.to_text(), text.as_bytes()),
            Model::Array(elements) => {
                elements
                    .iter()
                    .enumerate()
                    .for_each(|(ordinal, model)| model.check(value.child(ordinal).unwrap().value));
            }
            Model::Object(members) => members.iter().enumerate().for_each(|(ordinal, (name, model))| {
                let (found, member) = value.member(name.as_bytes()).unwrap();
                assert_eq!(found, ordinal);
                model.check(member);
            }),
        }
    }
}

/// Makes the same random edit to both.
fn edit(rng: &mut Rng, root: &mut Node, model: &mut Model) {
    let mut location = Vec::new();
    while rng.u8(..3) == 0 && model.at(&location).len() > 0 {
        let ordinal = rng.u32(..model.at(&location).len() as u32);
        location.push(ordinal);
    }
    let size = [0, 0, 0, 3, 100][rng.usize(..5)];
    let (parent, new) = (model.at(&location), Model::random(rng, size));
    let (len, change) = (parent.len(), rng.u8(..12));
    let mut apply = |change: &dyn Fn(&mut Node)| {
        root.update(&[&location], &mut |_, node| {
            change(node);
            Fate::Keep
        })
    };
    match parent {
        Model::Array(elements) if change < 9 => {
            let start = [0, len, rng.usize(..=len)][rng.usize(..3)];
            let end = if change == 0 { rng.usize(start..=len) } else { start };
            let added = vec![new; if size == 0 { rng.usize(..20) } else { 1 }];
            apply(&|node| node.splice_elements(start..end, &added.iter().map(Model::node).collect::<Vec<_>>()));
            elements.splice(start..end, added);
        }
        Model::Object(members) if change < 9 => {
            let name = name(rng);
            if members.iter().all(|(other, _)| *other != name) {
                apply(&|node| node.push_member(&label(name.as_bytes()), new.node()));
                members.push((name, new));
            }
        }
        _ => {
            let odds = if size == 0 { [2, 10, 50][rng.usize(..3)] } else { len.max(1) };
            let ordinals: Vec<_> = (0..len as u32).filter(|_| rng.usize(..odds) == 0).collect();
            let targets: Vec<_> = ordinals.iter().map(|&ordinal| [&location[..], &[ordinal]].concat()).collect();
            let is_removed = |ordinal: u32| (ordinal + u32::from(change)).is_multiple_of(2);
            root.update(&targets, &mut |target, node| {
                *node = new.node();
                if is_removed(target[target.len() - 1]) { Fate::Remove } else { Fate::Keep }
            });
            for &ordinal in ordinals.iter().rev() {
                if is_removed(ordinal) { parent.remove(ordinal as usize) } else { *parent.at(&[ordinal]) = new.clone() }
            }
        }
    }
}

#[test]
fn behaves_like_a_tree_and_leaves_its_copies_alone() {
    for seed in 0..12 {
        let rng = &mut Rng::with_seed(seed);
        let mut model = Model::random(rng, [2, 40, 400][seed as usize % 3]);
        let mut json = Json { root: model.node() };
        let mut copies = Vec::new();
        for step in 0..200 {
            edit(rng, &mut json.root, &mut model);
            if step % 25 == 0 {
                copies.push((json.share(), model.clone()));
            }
        }
        for (json, model) in copies.into_iter().chain([(json, model)]) {
            let (root, text) = (json.root.value(), model.text());
            assert!(root.to_text() == text.as_bytes() && root.text_len() == text.len(), "seed {seed}");
            assert!((text.len()..text.len() * 4 + 64).contains(&json.heap_bytes()), "seed {seed}");
            model.check(root);
        }
    }
}

#[test]
fn every_member_is_found_while_an_object_grows_wide_and_narrow_again() {
    const LEN: usize = 5000;
    let check = |node: &Node, numbers: std::ops::Range<usize>| {
        for number in 0..LEN {
            let ordinal = node.value().member(format!("m{number}").as_bytes()).map(|(ordinal, _)| ordinal);
            assert_eq!(ordinal, numbers.contains(&number).then(|| number - numbers.start));
        }
    };
    let mut node = Node::cleared(Kind::Object);
    for number in 0..LEN {
        node.push_member(format!("\"m{number}\":").as_bytes(), Node::default());
        if number % 1000 == 999 {
            check(&node, 0..number + 1);
        }
    }
    for number in 0..LEN - 100 {
        node.update(&[[0]], &mut |_, _| Fate::Remove);
        if number % 700 == 699 {
            check(&node, number + 1..LEN);
        }
    }
}

fn canonical(json: &str, precision: Option<Precision>) -> String {
    parse(json, precision)
        .map_or_else(|error| error.to_string(), |parsed| String::from_utf8(parsed.node.value().to_text()).unwrap())
}

#[test]
fn a_value_has_one_spelling() {
    let cases = [
        (
            r#" { "\u0061\/" : [ 1E2, -0, 1.50, 1e+16 ], "\u000A\u007f" : { } } "#,
            "{\"a/\":[100.0,-0.0,1.5,1e16],\"\\n\x7f\":{}}",
        ),
        (r#"{"a":1,"b":{"c":1,"c":2},"\u0061":[3]}"#, r#"{"a":[3],"b":{"c":2}}"#),
        ("[18446744073709551615,-9223372036854775808]", "[18446744073709551615,-9223372036854775808]"),
        ("[1,]", "trailing comma at line 1 column 4"),
        ("1e999", "number out of range at line 1 column 5"),
    ];
    cases.into_iter().for_each(|(json, expected)| assert_eq!(canonical(json, None), expected));
    let members: String = (0..200).map(|n| format!("\"{}\":{n},", n % 100)).collect();
    assert!(canonical(&format!("{{{members}\"\":0}}"), None).starts_with(r#"{"0":100,"1":101,"#));
}

#[test]
fn a_precision_rounds_only_arrays_that_start_with_numbers() {
    let json = r#"{"a":0.123456789,"b":[0.123456789,2],"c":[0.1,null,0.1],"d":[null,0.123456789]}"#;
    let expected = r#"{"a":0.123456789,"b":[0.1235,2.0],"c":[0.0999755859375,null,0.1],"d":[null,0.123456789]}"#;
    assert_eq!(canonical(json, Some(Precision::F16)), expected);
    assert_eq!(canonical("[0.123456789]", Some(Precision::F32)), "[0.12345679]");
    assert!(canonical("[1e6]", Some(Precision::F16)).starts_with("value out of range for F16"));
}

#[test]
fn damaged_text_is_refused_or_read_as_by_serde_and_its_canonical_form_is_stable() {
    let (rng, mut accepted) = (&mut Rng::with_seed(1), 0);
    for _ in 0..3000 {
        let size = rng.usize(..12);
        let mut bytes = Model::random(rng, size).text().into_bytes();
        let place = rng.usize(..bytes.len());
        bytes.splice(place..place + rng.usize(..2), rng.choice(*b" \"\\,:[]{}0-.eu").filter(|_| rng.u8(..4) > 0));
        let json = String::from_utf8_lossy(&bytes);
        let expected = serde_json::from_str::<serde_json::Value>(&json).map_err(|error| error.to_string());
        let text = canonical(&json, None);
        assert_eq!(expected.clone().map(drop).err().unwrap_or_else(|| canonical(&text, None)), text);
        if let Ok(expected) = expected {
            assert_eq!(serde_json::from_str::<serde_json::Value>(&text).unwrap(), expected);
            accepted += 1;
        }
    }
    assert!((500..2500).contains(&accepted), "{accepted}");
}

#[test]
fn a_merge_follows_the_examples_of_its_standard() {
    let cases = [
        (r#"{"a":"b","b":"c"}"#, r#"{"a":null}"#, r#"{"b":"c"}"#),
        (r#"{"a":{"b":"c"}}"#, r#"{"a":{"b":"d","c":null}}"#, r#"{"a":{"b":"d"}}"#),
        (r#"{"a":[{"b":"c"}]}"#, r#"{"a":[1]}"#, r#"{"a":[1]}"#),
        (r#"[1,2]"#, r#"{"a":"b","c":null}"#, r#"{"a":"b"}"#),
        (r#"{"e":null}"#, r#"{"a":{"bb":{"ccc":null}}}"#, r#"{"e":null,"a":{"bb":{}}}"#),
    ];
    for (json, patch, expected) in cases {
        let mut node = parse(json, None).unwrap().node;
        node.merge(parse(patch, None).unwrap().node.value());
        assert_eq!(node.value().to_text(), expected.as_bytes());
    }
}

#[test]
fn cbor_is_read_whole_or_not_at_all() {
    let cbor =
        b"\xa2\x61a\x85\xf5\xf6\x38\x63\xf9\x3e\x00\x62\"\n\x61b\x82\xd8\x4d\x44\xff\xff\x00\x01\xd8\x54\x42\xb1\x5c";
    assert_eq!(cbor::to_json(cbor).unwrap(), br#"{"a":[true,null,-100,1.5,"\"\n"],"b":[[-1,256],[300.25]]}"#);
    assert!((0..cbor.len()).all(|len| cbor::to_json(&cbor[..len]).is_none()));
    assert!(
        cbor::to_json(&[0x81; 100_000]).is_none() && cbor::to_json(b"\x9b\xff\xff\xff\xff\xff\xff\xff\xff").is_none()
    );
}
