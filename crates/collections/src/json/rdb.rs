//! A document as a value, and its RDB forms. It is saved as its text, which every RedisJSON from 2.0 on and valkey-json read.

use super::parse::parse_saved;
use super::{DEPTH_MAX, Json, Number, Value, cbor, text};
use crate::{Entry, RdbReader, RdbType, RdbWriter, ValueType};

/// The versions of the encoding.
mod version {
    /// An item for each value.
    pub const TREE: u16 = 0;
    /// The text, and then a note for a search index.
    pub const TEXT_AND_INDEX: u16 = 2;
    pub const TEXT: u16 = 3;
    pub const CBOR: u16 = 4;
}

/// What comes before each value of a tree.
mod node {
    pub const NULL: u64 = 0x01;
    pub const STRING: u64 = 0x02;
    pub const FLOAT: u64 = 0x04;
    pub const INTEGER: u64 = 0x08;
    pub const BOOLEAN: u64 = 0x10;
    pub const OBJECT: u64 = 0x20;
    pub const ARRAY: u64 = 0x40;
    pub const MEMBER: u64 = 0x80;
}

const DAMAGED: &str = "a JSON document is damaged";

impl ValueType for Json {
    const NAME: &str = "ReJSON-RL";
    const ENCODING: &str = "raw";
    const RDB_TYPE: RdbType = RdbType::Module { version: version::TEXT };

    #[inline]
    fn heap_bytes(&self) -> usize {
        self.root.heap_bytes()
    }

    fn save(&self, out: &mut impl RdbWriter) {
        match self.root.value() {
            Value::Text(text) => out.string(text),
            root => out.string(&root.to_text()),
        }
    }

    fn load<R: RdbReader>(input: &mut R, version: u16) -> Result<Json, R::Error> {
        let parse = |json: &[u8]| str::from_utf8(json).ok().and_then(|json| parse_saved(json).ok());
        let root = match version {
            version::TREE => {
                let mut json = Vec::new();
                read_tree(input, &mut json, 0).map(|()| parse(&json))?
            }
            version::TEXT_AND_INDEX => {
                let root = parse(&input.string()?);
                if input.unsigned()? > 0 {
                    input.skip_string().and_then(|()| input.skip_string())?;
                }
                root
            }
            version::TEXT => parse(&input.string()?),
            version::CBOR => cbor::to_json(&input.string()?).and_then(|json| parse(&json)),
            _ => return Err(R::unsupported(format!("a JSON document in version {version} of its encoding"))),
        };
        let root = root.ok_or_else(|| R::malformed(DAMAGED))?;
        if root.value().text_len() > Entry::MAX_STRING_BYTES {
            return Err(R::unsupported("a JSON document of over 1 GB".into()));
        }
        Ok(Json { root })
    }
}

fn read_string<R: RdbReader>(input: &mut R, out: &mut Vec<u8>) -> Result<(), R::Error> {
    text::write_string(out, str::from_utf8(&input.string()?).map_err(|_| R::malformed(DAMAGED))?);
    Ok(())
}

fn read_tree<R: RdbReader>(input: &mut R, out: &mut Vec<u8>, depth: usize) -> Result<(), R::Error> {
    R::require(depth <= DEPTH_MAX + 1, DAMAGED)?;
    match input.unsigned()? {
        node::NULL => out.extend(b"null"),
        node::STRING => read_string(input, out)?,
        node::FLOAT => {
            let value = input.double()?;
            R::require(value.is_finite(), DAMAGED)?;
            Number::Float(value).write(out);
        }
        node::INTEGER => Number::Integer(input.signed()?.into()).write(out),
        node::BOOLEAN => out.extend(if input.string()?.starts_with(b"1") { &b"true"[..] } else { b"false" }),
        kind @ (node::OBJECT | node::ARRAY) => {
            out.push(if kind == node::OBJECT { b'{' } else { b'[' });
            for ordinal in 0..input.unsigned()? {
                out.extend((ordinal > 0).then_some(b','));
                if kind == node::OBJECT {
                    R::require(input.unsigned()? == node::MEMBER, DAMAGED)?;
                    read_string(input, out)?;
                    out.push(b':');
                }
                read_tree(input, out, depth + 1)?;
            }
            out.push(if kind == node::OBJECT { b'}' } else { b']' });
        }
        _ => return Err(R::malformed(DAMAGED)),
    }
    Ok(())
}
