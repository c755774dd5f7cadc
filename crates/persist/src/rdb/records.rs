//! The records between a file's header and its checksum.

use std::borrow::Cow;

use hawker_collections::Entry;

use super::primitives::Reader;
use super::{LongValue, Version, code, decode, value_types};
use crate::{DecodeError, Result};

pub enum Record<'a> {
    Key(KeyRecord<'a>),
    /// Only [on request](Records::with_long_values). The rest of its value follows.
    Long(Box<LongValue>),
    Select(u64),
    Library(Cow<'a, [u8]>),
    /// A fact about the file: its name and its value.
    Field(Cow<'a, [u8]>, Cow<'a, [u8]>),
    /// Something that Hawker has no use for, such as sizes for tables that are to be filled.
    Hint,
    /// A key of a module that Hawker lacks, or with no key some data of its own, after [`Records::skipping_modules`].
    Skipped {
        module_type: String,
        key: Option<Cow<'a, [u8]>>,
    },
    End,
}

/// A key whose value has been measured, but not yet built or checked.
pub struct KeyRecord<'a> {
    pub key: Cow<'a, [u8]>,
    pub deadline_ms: Option<u64>,
    type_code: u8,
    value: &'a [u8],
}

impl KeyRecord<'_> {
    #[inline]
    pub fn decode(&self) -> Result<Option<Entry>> {
        let entry = decode::value(&mut Reader::new(self.value), self.type_code, &self.key, self.deadline_ms);
        entry.map_err(|damage| damage.in_key(&self.key))
    }
}

pub struct Records<'a> {
    reader: Reader<'a>,
    version: Version,
    long_bytes: usize,
    skips_modules: bool,
}

impl<'a> Records<'a> {
    pub fn new(bytes: &'a [u8], version: Version) -> Records<'a> {
        Records { reader: Reader::new(bytes), version, long_bytes: usize::MAX, skips_modules: false }
    }

    /// Makes a list or stream of which so many bytes are there, but not all, a [`Record::Long`].
    pub fn with_long_values(self, long_bytes: usize) -> Records<'a> {
        Records { long_bytes, ..self }
    }

    /// Says whether to step over what belongs to a module that Hawker lacks, and not refuse it.
    pub fn skipping_modules(self, skips_modules: bool) -> Records<'a> {
        Records { skips_modules, ..self }
    }

    /// The bytes after the last whole record.
    pub fn rest(&self) -> &'a [u8] {
        self.reader.rest()
    }

    /// An error takes nothing, so after [`DecodeError::Truncated`] the caller can try again with more bytes.
    #[inline]
    pub fn next_record(&mut self) -> Result<Record<'a>> {
        let (mut reader, mut deadline_ms) = (self.reader.clone(), None);
        let record = loop {
            match reader.byte()? {
                code::DEADLINE_MS => deadline_ms = Some(reader.time_ms()?),
                code::DEADLINE_S => deadline_ms = Some(reader.signed(4)?.max(0) as u64 * 1000),
                code::IDLE_TIME => _ = reader.number()?,
                code::FREQUENCY => _ = reader.byte()?,
                code::SELECT => break Record::Select(reader.number()?),
                code::END => break Record::End,
                code::LIBRARY => break Record::Library(reader.string()?),
                code::FIELD => break Record::Field(reader.string()?, reader.string()?),
                sizes @ (code::DATABASE_SIZES | code::SLOT_SIZES) => {
                    (0..2 + u8::from(sizes == code::SLOT_SIZES)).try_for_each(|_| reader.number().map(drop))?;
                    break Record::Hint;
                }
                // The job's name and its ranges of slots. Its keys are ordinary records.
                code::KEY_METADATA if self.version.is_valkeys_own() => {
                    reader.skip_string()?;
                    reader.repeat(|reader| reader.number().and_then(|_| reader.number()).map(drop))?;
                    break Record::Hint;
                }
                code::KEY_METADATA => return Err(DecodeError::Unsupported("a module's metadata on a key".into())),
                code::MODULE_DATA if self.skips_modules => {
                    let module_type = value_types::ModuleId::read(&mut reader.clone())?.name();
                    value_types::skip(&mut reader, code::MODULE)?;
                    break Record::Skipped { module_type, key: None };
                }
                code::MODULE if self.skips_modules => {
                    let mut skipping = reader.clone();
                    let key = Some(skipping.string()?);
                    let Some(module_type) = value_types::skip_unknown_module(&mut skipping)? else {
                        break self.key(&mut reader, code::MODULE, deadline_ms)?;
                    };
                    reader = skipping;
                    break Record::Skipped { module_type, key };
                }
                code::MODULE_DATA => {
                    return Err(DecodeError::Unsupported(format!(
                        "data of the module {}",
                        value_types::ModuleId::read(&mut reader)?.name()
                    )));
                }
                code::EARLY_LIBRARY => {
                    return Err(DecodeError::Unsupported("a function from a release candidate of Redis 7.0".into()));
                }
                other @ 0x80.. => return Err(DecodeError::Unsupported(format!("a record of kind {other}"))),
                type_code => break self.key(&mut reader, type_code, deadline_ms)?,
            }
        };
        self.reader = reader;
        Ok(record)
    }

    #[inline]
    fn key(&self, reader: &mut Reader<'a>, type_code: u8, deadline_ms: Option<u64>) -> Result<Record<'a>> {
        let (key, value) = (reader.string()?, reader.rest());
        let type_code = decode::known_type(type_code, self.version, reader).map_err(|damage| damage.in_key(&key))?;
        if let Err(damage) = decode::skip(reader, type_code) {
            *reader = Reader::new(value);
            let is_long = damage == DecodeError::Truncated && value.len() >= self.long_bytes;
            let long = is_long.then(|| LongValue::begin(reader, type_code, &key, deadline_ms)).flatten();
            return long.map(|long| Record::Long(long.into())).ok_or_else(|| damage.in_key(&key));
        }
        Ok(Record::Key(KeyRecord { key, deadline_ms, type_code, value: &value[..value.len() - reader.rest().len()] }))
    }
}
