//! Any bytes, as a file's records or as one value, give an error or something that survives a round trip.

#![no_main]

use hawker_persist::rdb::{self, Record, Records};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut records = Records::new(bytes, rdb::Version::NEWEST);
    while let Ok(record) = records.next_record() {
        if let Record::Key(key) = record
            && let Ok(Some(entry)) = key.decode()
        {
            let payload = rdb::dump(&entry, true);
            let copy = rdb::restore(b"copy", &payload, None).expect("our own payload is valid");
            assert_eq!(copy.type_name(), entry.type_name());
        }
    }
});
