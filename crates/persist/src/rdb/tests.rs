use hawker_collections::stream::{BlockLimits, Group, Stream, StreamId};
use hawker_collections::{End, Hash, List, Object, Set, SortedSet};

use super::*;

/// One small value of each type.
fn samples() -> Vec<Entry> {
    let (mut list, mut set, mut sorted, mut hash, mut stream) = <(List, Set, SortedSet, Hash, Stream)>::default();
    for (n, word) in [&b"7"[..], b"", b"job", &[b'x'; 70]].into_iter().enumerate() {
        list.push(End::Back, word);
        set.insert(word);
        sorted.insert(word, [f64::INFINITY, -0.5, 3.0, 1e300][n]);
        hash.insert(word, word);
        let id = StreamId { ms: 1 << (20 * n), seq: 5000 - n as u64 };
        stream.log.append(id, [&b"name"[..(n % 2) + 1], word].into_iter(), BlockLimits { entries: 2, bytes: 0 });
    }
    let mut timed = hash.clone();
    timed.set_deadline_ms(b"job", 4_000_000_000_000);
    let mut group = Group::new(stream.log.first_id(), Some(1));
    group.see_consumer(b"worker", 5);
    group.assign(stream.log.first_id(), b"worker", 5, 2);
    stream.add_group(b"group", group);
    let values = [
        Entry::object(b"key", list, None),
        Entry::object(b"key", set, None),
        Entry::object(b"key", sorted, None),
        Entry::object(b"key", hash, None),
        Entry::object(b"key", timed, None),
        Entry::object(b"key", stream, None),
    ];
    let strings = [Entry::string(b"short", b"text", Some(9)), Entry::string(b"long", &b"ab".repeat(3000), None)];
    values.into_iter().chain(strings).collect()
}

#[test]
fn every_type_survives_a_payload_and_a_record() {
    for entry in samples() {
        let payload = dump(&entry, true);
        assert_eq!(dump(&restore(b"copy", &payload, None).unwrap(), true), payload);

        let mut encoder = Encoder::new(true);
        encoder.key(&entry, &mut |_| {});
        for len in 0..encoder.out.len() {
            assert_eq!(Records::new(&encoder.out[..len], Version::NEWEST).next_record().err(), Some(Damage::Truncated));
        }
        let mut records = Records::new(&encoder.out, Version::NEWEST);
        let Ok(Record::Key(record)) = records.next_record() else { panic!("the record is a key") };
        let copy = record.decode().unwrap().unwrap();
        assert_eq!((dump(&copy, true), copy.deadline_ms(), records.rest()), (payload, entry.deadline_ms(), &[][..]));
    }
}

#[test]
fn a_damaged_payload_is_an_error_or_a_sound_value() {
    let (rng, mut refused) = (&mut fastrand::Rng::with_seed(1), 0);
    for entry in samples() {
        let payload = dump(&entry, true);
        for _ in 0..3000 {
            let mut body = unseal(&payload).unwrap().0.to_vec();
            for _ in 0..rng.usize(1..4) {
                let index = rng.usize(..body.len());
                body[index] = if rng.bool() { rng.u8(..) } else { body[index] ^ 1 << rng.u8(..8) };
            }
            match restore(b"key", &seal(body, Version::NEWEST), None) {
                Ok(entry) => assert!(restore(b"key", &dump(&entry, false), None).is_ok()),
                Err(_) => refused += 1,
            }
        }
    }
    assert!(refused > 5000, "{refused}");
}

#[test]
fn declared_lengths_are_not_believed() {
    for body in [
        &b"\x00\x80\x3f\xff\xff\xff"[..],
        b"\x01\x81\x7f\xff\xff\xff\xff\xff\xff\xff",
        b"\x00\xc3\x01\x80\x3f\xff\xff\xff\x00",
    ] {
        assert!(restore(b"key", &seal(body.to_vec(), Version::USUAL), None).is_err());
    }
}

#[test]
fn the_encodings_of_old_versions_are_read() {
    let elements = |body: &[u8]| {
        let entry = restore(b"key", &seal(body.to_vec(), Version::numbered(6)), None).unwrap();
        let words: Vec<Vec<u8>> = match entry.as_object().unwrap() {
            Value::List(list) => list.iter().map(Vec::from).collect(),
            Value::Hash(hash) => hash.iter().flat_map(|(field, value)| [field.into(), value.into()]).collect(),
            Value::SortedSet(set) => {
                set.iter().flat_map(|(member, score)| [member.into(), score.to_string().into()]).collect()
            }
            _ => panic!("no such sample"),
        };
        String::from_utf8(words.join(&b' ')).unwrap()
    };
    assert_eq!(elements(b"\x0a\x15\x15\0\0\0\x10\0\0\0\x03\0\0\x02ab\x04\xf6\x02\xc0\x18\xfc\xff"), "ab 5 -1000");
    assert_eq!(elements(b"\x09\x09\x01\x01f\x02\x01va?\xff"), "f va");
    assert_eq!(elements(b"\x03\x02\x01a\x031.5\xc0\x07\xfe"), "a 1.5 7 inf");
}

#[test]
fn an_old_stream_group_is_given_its_count_of_entries_read() {
    let body = b"\x0f\x00\x00\x05\x00\x01\x01g\x05\x00\x00\x00".to_vec();
    let entry = restore(b"key", &seal(body, Version::numbered(9)), None).unwrap();
    assert_eq!(entry.as_object().and_then(Stream::of).unwrap().group(b"g").unwrap().entries_read, Some(0));
}

#[test]
fn a_module_value_is_named_with_its_key() {
    let record = b"\x07\x03doc\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03";
    let damage = Records::new(record, Version::USUAL).next_record().err().unwrap();
    assert_eq!(
        damage.to_string(),
        "it has a value of the module type ReJSON-RL in the key \"doc\", which Hawker cannot load"
    );
}
