use hawker_collections::array::Element;
use hawker_collections::bloom::{Growth, ItemHash, Shape};
use hawker_collections::stream::{BlockLimits, Group, Idempotence, IdempotenceLimits, Stream, StreamId};
use hawker_collections::{Array, Bloom, End, Hash, Json, Keyed, List, Object, Set, SortedSet, Value, json};

use super::*;

fn dump(entry: &Entry, compresses: bool) -> Vec<u8> {
    Dumper { recipient: Recipient::Anyone, origin: Dialect::Redis, compresses }.dump(entry).unwrap()
}

/// One small value of each type.
fn samples() -> Vec<Entry> {
    let (mut list, mut set, mut sorted, mut hash, mut stream) = <(List, Set, SortedSet, Hash, Stream)>::default();
    let mut array = Array::default();
    array.cursor = 9;
    for (n, word) in [&b"7"[..], b"", b"job", &[b'x'; 70]].into_iter().enumerate() {
        list.push(End::Back, word);
        set.insert(word);
        array.set(1 << (20 * n), Element::new(word));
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
    let (mut idempotent, mut state) = (stream.clone(), Idempotence::new(IdempotenceLimits::DEFAULT));
    state.record(b"producer", b"its id", stream.log.last_id);
    idempotent.idempotence = Some(Box::new(state));
    let mut released = idempotent.clone();
    released.change_group(b"group", |log, group| group.release(log.last_id, 3));
    let root = json::parse(r#"{"a":[1,-2.5,null],"é\n":{"b":true}}"#, None).unwrap().node;
    let growth = Growth { expansion: 2, scales: true };
    let mut bloom = Bloom::new(Shape::first(1, 0.01, growth).unwrap(), growth);
    [b"a", b"b"].into_iter().for_each(|item| bloom.add(ItemHash::of(item), bloom.next_shape().unwrap()));
    let values = [
        Entry::object(b"key", Json { root }, None),
        Entry::object(b"key", bloom, None),
        Entry::object(b"key", list, None),
        Entry::object(b"key", set, None),
        Entry::object(b"key", sorted, None),
        Entry::object(b"key", hash, None),
        Entry::object(b"timed", timed, None),
        Entry::object(b"key", stream, None),
        Entry::object(b"idempotent", idempotent, None),
        Entry::object(b"released", released, None),
        Entry::object(b"array", array, None),
    ];
    let strings = [Entry::string(b"short", b"text", Some(9)), Entry::string(b"long", &b"ab".repeat(3000), None)];
    values.into_iter().chain(strings).collect()
}

#[test]
fn every_type_survives_a_payload_and_a_record() {
    for entry in samples() {
        let payload = dump(&entry, true);
        assert_eq!(dump(&restore(b"copy", &payload, None).unwrap(), true), payload);

        let mut encoder = Encoder::new(Version::NEWEST, true);
        encoder.key(&entry).unwrap();
        for len in 0..encoder.out.len() {
            assert_eq!(
                Records::new(&encoder.out[..len], Version::NEWEST).next_record().err(),
                Some(DecodeError::Truncated)
            );
        }
        let mut records = Records::new(&encoder.out, Version::NEWEST);
        let Ok(Record::Key(record)) = records.next_record() else { panic!("the record is a key") };
        let copy = record.decode().unwrap().unwrap();
        assert_eq!((dump(&copy, true), copy.deadline_ms(), records.rest()), (payload, entry.deadline_ms(), &[][..]));
    }
}

#[test]
fn each_recipient_gets_the_oldest_version_that_holds_a_value_or_an_error_that_names_it() {
    use Recipient::*;
    let recipients = [
        (Anyone, Dialect::Redis),
        (Redis, Dialect::Valkey),
        (Anyone, Dialect::Valkey),
        (Valkey, Dialect::Redis),
        (EarlyValkey, Dialect::Redis),
    ];
    for entry in samples() {
        let key = String::from_utf8_lossy(entry.key());
        let versions = recipients.map(|(recipient, origin)| {
            match (Dumper { recipient, origin, compresses: false }).dump(&entry) {
                Ok(payload) => {
                    assert_eq!(dump(&restore(b"copy", &payload, None).unwrap(), false), dump(&entry, false));
                    unseal(&payload).unwrap().1.number
                }
                Err(error) => {
                    assert!(error.to_string().starts_with(&format!("the key \"{key}\" has ")), "{error}");
                    0
                }
            }
        });
        let expected = match &*key {
            "timed" => [12, 12, 80, 80, 0],
            "idempotent" => [13, 13, 13, 0, 0],
            "released" | "array" => [14, 14, 14, 0, 0],
            _ => [10; 5],
        };
        assert_eq!(versions, expected, "{key}");
    }
}

#[test]
fn a_large_value_is_written_in_small_parts() {
    let (rng, mut noise) = (&mut fastrand::Rng::with_seed(1), vec![0; 7 << 20]);
    rng.fill(&mut noise);
    // It shrinks, but not to what the encoder keeps, and its last part does not shrink at all.
    let mut mixed = noise[..6_000_000].to_vec();
    mixed.chunks_mut(100_000).take(55).for_each(|part| part[..20_000].fill(0));
    let (mut set, mut sorted, mut hash) = <(Set, SortedSet, Hash)>::default();
    for (n, word) in (1..).zip(noise.chunks(300).take(3000)) {
        set.insert(word);
        sorted.insert(word, f64::from(n % 7));
        hash.insert(word, &word[..9]);
        hash.set_deadline_ms(word, n as u64);
    }
    let strings = [&noise[..], &mixed, &vec![0; 2 << 20]].map(|string| Entry::string(b"key", string, Some(5)));
    let objects =
        [Entry::object(b"key", set, None), Entry::object(b"key", sorted, None), Entry::object(b"key", hash, None)];
    for (index, mut entry) in strings.into_iter().chain(objects).enumerate() {
        let mut parts = Vec::new();
        let mut sink = |part: &[u8]| parts.push(part.to_vec());
        let mut encoder = Encoder::new(Version::NEWEST, true).with_sink(&mut sink);
        encoder.frozen_key(&entry.freeze()).unwrap();
        encoder.flush();
        assert!(parts.iter().all(|part| part.len() < 600_000));
        let record = parts.concat();
        assert_eq!(record.len() < entry.as_string().map_or(0, <[u8]>::len), matches!(index, 1 | 2));
        let Ok(Record::Key(record)) = Records::new(&record, Version::NEWEST).next_record() else {
            panic!("it is a key")
        };
        let copy = record.decode().unwrap().unwrap();
        assert!((dump(&copy, false), copy.deadline_ms()) == (dump(&entry, false), entry.deadline_ms()), "{index}");
    }
}

#[test]
fn a_damaged_value_is_named_by_its_key() {
    let Ok(Record::Key(key)) = Records::new(b"\x02\x04tags\x02\x01a\x01a", Version::USUAL).next_record() else {
        panic!("it is a key")
    };
    assert_eq!(key.decode().unwrap_err().to_string(), "a set has a member twice, in the key \"tags\"");
}

#[test]
fn valkeys_record_of_a_slot_migration_is_passed_over() {
    let bytes = b"\xf3\x03job\x01\x00\x7f\xff\xff";
    let mut records = Records::new(bytes, Version::numbered(80));
    assert!(matches!((records.next_record(), records.next_record()), (Ok(Record::Hint), Ok(Record::End))));
    assert!(matches!(Records::new(bytes, Version::NEWEST).next_record(), Err(DecodeError::Unsupported(_))));
}

#[test]
fn a_damaged_payload_is_an_error_or_a_sound_value() {
    let (rng, mut refused) = (&mut fastrand::Rng::with_seed(1), 0);
    for entry in samples() {
        let payloads = [Dialect::Redis, Dialect::Valkey]
            .map(|origin| Dumper { recipient: Recipient::Anyone, origin, compresses: true }.dump(&entry));
        for round in 0..2000 {
            let (body, version) = unseal(payloads[round % 2].as_ref().unwrap()).unwrap();
            let mut body = body.to_vec();
            for _ in 0..rng.usize(1..4) {
                let index = rng.usize(..body.len());
                body[index] = if rng.bool() { rng.u8(..) } else { body[index] ^ 1 << rng.u8(..8) };
            }
            match restore(b"key", &seal(body, version), None) {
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
            Value::List(list) => {
                let mut elements = Vec::new();
                list.for_each(|element| elements.push(element.into())).unwrap();
                elements
            }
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
fn what_belongs_to_another_module_is_named_or_skipped() {
    const ITEMS: &[u8] = b"\x81\x4d\x2a\x44\xd0\x1c\x02\x06\x00\x02\x02\x01\x07\x03abcd\x04abcdefgh\x05\x02hi\x00";
    let (key, data) = ([b"\x07\x03doc", ITEMS].concat(), [b"\xf7", ITEMS].concat());
    for (record, key, what) in [
        (key, Some(&b"doc"[..]), "a value of the module type TSpE0BwCB in the key \"doc\""),
        (data, None, "data of the module TSpE0BwCB"),
    ] {
        let damage = Records::new(&record, Version::USUAL).next_record().err().unwrap();
        assert_eq!(damage.to_string(), format!("it has {what}, which Hawker cannot load"));
        let skipping = |len| Records::new(&record[..len], Version::USUAL).skipping_modules(true);
        assert!((0..record.len()).all(|len| skipping(len).next_record().err() == Some(DecodeError::Truncated)));
        let mut records = skipping(record.len());
        let Ok(Record::Skipped { module_type, key: skipped }) = records.next_record() else { panic!("it is skipped") };
        assert_eq!((&*module_type, skipped.as_deref(), records.rest()), ("TSpE0BwCB", key, &[][..]));
    }
}

#[test]
fn the_older_encodings_of_a_document_are_read() {
    let load = |version: u8, items: &[u8]| {
        let body = [b"\x07\x81\x45\xe2\x52\x38\xdf\x91\x2c", &[version][..], items, b"\x00"].concat();
        let entry = restore(b"key", &seal(body, Version::USUAL), None)?;
        Ok(entry.as_object().and_then(Json::of).unwrap().root.value().to_text())
    };
    let tree = b"\x02\x20\x02\x01\x02\x40\x80\x05\x01a\x02\x40\x40\x02\x04\x02\x01\x02\x10\x05\x011\x02\x02\x05\x01\"\
        \x02\x08\x02\x81\xff\xff\xff\xff\xff\xff\xff\xfe";
    assert_eq!(load(0, tree), Ok(br#"{"a":[null,true,"\"",-2]}"#.into()));
    assert_eq!(load(2, b"\x05\x04[ 1]\x02\x01\x05\x01i\x05\x01p"), Ok(b"[1]".into()));
    assert_eq!(load(3, b"\x05\x02[1"), Err(DecodeError::Malformed("a JSON document is damaged")));
    assert!(matches!(load(5, b""), Err(DecodeError::Unsupported(_))));
}
