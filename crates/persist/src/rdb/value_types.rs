//! The types that save and load themselves through [`ValueType`], and the frame that Redis puts around a module's value.

use std::borrow::Cow;
use std::ops::Range;

use hawker_collections::{
    Entry, Object, RdbReader, RdbType, RdbWriter, TypeVisitor, Value, ValueType, visit_value_type,
};

use super::encode::PART_BYTES;
use super::primitives::Reader;
use super::{Encoder, code};
use crate::{DecodeError, Result, require};

/// What comes before each item of a module's value.
mod item {
    pub const END: u64 = 0;
    pub const SIGNED: u64 = 1;
    pub const UNSIGNED: u64 = 2;
    pub const FLOAT: u64 = 3;
    pub const DOUBLE: u64 = 4;
    pub const STRING: u64 = 5;
}

/// A module type's name, in nine characters of six bits, and then ten bits for the version of its encoding.
#[derive(Clone, Copy)]
pub(super) struct ModuleId(u64);

impl ModuleId {
    const ALPHABET: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    const VERSION_BITS: u32 = 10;

    fn new(name: &str, version: u16) -> ModuleId {
        let place = |letter| Self::ALPHABET.iter().position(|&known| known == letter).expect("it is in the alphabet");
        let letters = name.bytes().fold(0, |id, letter| id << 6 | place(letter) as u64);
        ModuleId(letters << Self::VERSION_BITS | u64::from(version))
    }

    pub fn read(reader: &mut Reader) -> Result<ModuleId> {
        reader.number().map(ModuleId)
    }

    fn letters(self) -> [u8; 9] {
        std::array::from_fn(|index| Self::ALPHABET[(self.0 >> (58 - 6 * index)) as usize & 63])
    }

    pub fn name(self) -> String {
        self.letters().map(char::from).iter().collect()
    }

    fn version(self) -> u16 {
        (self.0 % (1 << Self::VERSION_BITS)) as u16
    }

    fn visit<V: TypeVisitor>(self, visitor: V) -> Option<V::Output> {
        let letters = self.letters();
        visit_value_type(|name, kind| matches!(kind, RdbType::Module { .. }) && name.as_bytes() == letters, visitor)
    }
}

/// Asks only whether there is such a type.
struct Exists;

impl TypeVisitor for Exists {
    type Output = ();

    fn visit<T: ValueType>(self) {}
}

fn visit_code<V: TypeVisitor>(type_code: u8, visitor: V) -> Option<V::Output> {
    visit_value_type(|_, kind| kind == RdbType::Code(type_code), visitor)
}

/// Whether values with this code are read here.
#[inline]
pub(super) fn has_code(type_code: u8) -> bool {
    type_code == code::MODULE || visit_code(type_code, Exists).is_some()
}

/// Steps over the value of a module whose type Hawker does not have, and names the type. It leaves any other alone.
pub(super) fn skip_unknown_module(reader: &mut Reader) -> Result<Option<String>> {
    let id = ModuleId::read(&mut reader.clone())?;
    id.visit(Exists).is_none().then(|| skip(reader, code::MODULE).map(|()| id.name())).transpose()
}

/// Refuses the value of a module whose type Hawker does not have.
pub(super) fn known_module(type_code: u8, value: &Reader) -> Result<u8> {
    let id = ModuleId::read(&mut value.clone())?;
    let known = id.visit(Exists).filter(|()| type_code == code::MODULE);
    known
        .map(|()| type_code)
        .ok_or_else(|| DecodeError::Unsupported(format!("a value of the module type {}", id.name())))
}

pub(super) fn type_code(value: Value) -> u8 {
    match value.rdb_type().expect("it is no core type").0 {
        RdbType::Code(type_code) => type_code,
        RdbType::Module { .. } => code::MODULE,
    }
}

pub(super) fn write(encoder: &mut Encoder, value: Value) {
    if let Some((RdbType::Module { version }, _)) = value.rdb_type() {
        encoder.number(ModuleId::new(value.type_name(), version).0);
        value.save(&mut Output { encoder, is_module: true });
        encoder.number(item::END);
    } else {
        value.save(&mut Output { encoder, is_module: false });
    }
}

pub(super) fn read(reader: &mut Reader, type_code: u8, key: &[u8], deadline_ms: Option<u64>) -> Result<Entry> {
    struct Load<'i, 'a>(Input<'i, 'a>, u16, &'i [u8], Option<u64>);

    impl TypeVisitor for Load<'_, '_> {
        type Output = Result<Entry>;

        fn visit<T: ValueType + Object>(self) -> Result<Entry> {
            let Load(mut input, version, key, deadline_ms) = self;
            let value = T::load(&mut input, version)?;
            input.expect(item::END).map(|()| Entry::object(key, value, deadline_ms))
        }
    }

    let loaded = if type_code == code::MODULE {
        let id = ModuleId::read(reader)?;
        id.visit(Load(Input { reader, is_module: true }, id.version(), key, deadline_ms))
    } else {
        visit_code(type_code, Load(Input { reader, is_module: false }, 0, key, deadline_ms))
    };
    loaded.expect("the type is known")
}

/// Visiting a type steps over its value.
impl TypeVisitor for Input<'_, '_> {
    type Output = Result<()>;

    fn visit<T: ValueType>(mut self) -> Result<()> {
        T::skip(&mut self)
    }
}

pub(super) fn skip(reader: &mut Reader, type_code: u8) -> Result<()> {
    if type_code == code::MODULE {
        return ModuleId::read(reader).and_then(|_| skip_module_items(reader));
    }
    visit_code(type_code, Input { reader, is_module: false }).expect("the type is known")
}

/// Steps over what any module has written, and over the mark of its end.
fn skip_module_items(reader: &mut Reader) -> Result<()> {
    loop {
        match reader.number()? {
            item::END => return Ok(()),
            item::SIGNED | item::UNSIGNED => _ = reader.number()?,
            item::FLOAT => _ = reader.take(4)?,
            item::DOUBLE => _ = reader.take(8)?,
            item::STRING => reader.skip_string()?,
            _ => return Err(DecodeError::Malformed("a module's value has an item of an unknown kind")),
        }
    }
}

struct Output<'o, 'a> {
    encoder: &'o mut Encoder<'a>,
    is_module: bool,
}

impl Output<'_, '_> {
    #[inline]
    fn begin(&mut self, kind: u64) {
        self.encoder.flush_if_full();
        if self.is_module {
            self.encoder.number(kind);
        }
    }
}

impl RdbWriter for Output<'_, '_> {
    fn unsigned(&mut self, value: u64) {
        self.begin(item::UNSIGNED);
        self.encoder.number(value);
    }

    /// Redis gives a module's signed numbers the form of unsigned ones.
    fn signed(&mut self, value: i64) {
        if self.is_module { self.unsigned(value as u64) } else { self.encoder.out.extend(value.to_le_bytes()) }
    }

    fn double(&mut self, value: f64) {
        self.begin(item::DOUBLE);
        self.encoder.out.extend(value.to_le_bytes());
    }

    fn string(&mut self, bytes: &[u8]) {
        self.begin(item::STRING);
        self.encoder.string(bytes);
    }

    fn string_in_parts(&mut self, len: usize, read: impl Fn(Range<usize>, &mut Vec<u8>)) {
        if len > PART_BYTES {
            self.begin(item::STRING);
            return self.encoder.long_string(len, read);
        }
        let mut whole = Vec::with_capacity(len);
        read(0..len, &mut whole);
        self.string(&whole);
    }
}

struct Input<'i, 'a> {
    reader: &'i mut Reader<'a>,
    is_module: bool,
}

impl Input<'_, '_> {
    #[inline]
    fn expect(&mut self, kind: u64) -> Result<()> {
        require(!self.is_module || self.reader.number()? == kind, "a module's value has an item of the wrong kind")
    }
}

impl RdbReader for Input<'_, '_> {
    type Error = DecodeError;

    fn unsigned(&mut self) -> Result<u64> {
        self.expect(item::UNSIGNED).and_then(|()| self.reader.number())
    }

    fn signed(&mut self) -> Result<i64> {
        if self.is_module { self.unsigned().map(|value| value as i64) } else { self.reader.signed(8) }
    }

    fn double(&mut self) -> Result<f64> {
        self.expect(item::DOUBLE).and_then(|()| self.reader.array()).map(f64::from_le_bytes)
    }

    fn string(&mut self) -> Result<Cow<'_, [u8]>> {
        self.expect(item::STRING).and_then(|()| self.reader.string())
    }

    fn skip_string(&mut self) -> Result<()> {
        self.expect(item::STRING).and_then(|()| self.reader.skip_string())
    }

    fn malformed(what: &'static str) -> DecodeError {
        DecodeError::Malformed(what)
    }

    fn unsupported(what: String) -> DecodeError {
        DecodeError::Unsupported(what)
    }
}
