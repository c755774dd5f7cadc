//! Any bytes, as the records of Redis's or Valkey's file, give an error or something that survives a round trip.

#![no_main]

use hawker_persist::rdb::{self, Dialect, Dumper, Recipient, Record, Records, Version};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for version in [Version::NEWEST, Version::numbered(80)] {
        let mut records = Records::new(bytes, version);
        while let Ok(record) = records.next_record() {
            if let Record::Key(key) = record
                && let Ok(Some(entry)) = key.decode()
            {
                for origin in [Dialect::Redis, Dialect::Valkey] {
                    let payload = Dumper { recipient: Recipient::Anyone, origin, compresses: true }
                        .dump(&entry)
                        .expect("some version holds it");
                    let copy = rdb::restore(b"copy", &payload, None).expect("our own payload is valid");
                    assert_eq!(copy.type_name(), entry.type_name());
                    assert_eq!(copy.features(), entry.features());
                }
            }
        }
    }
});
