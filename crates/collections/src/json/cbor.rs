//! Reading the CBOR in which Redis 8.8 saves a document. Arrays of numbers are RFC 8746's typed arrays.

use ciborium_ll::{Decoder, Header, simple};
use half::{bf16, f16};

use super::{DEPTH_MAX, Number, text};

/// The JSON for it, unless it is damaged.
pub(super) fn to_json(cbor: &[u8]) -> Option<Vec<u8>> {
    let mut reader = Reader { rest: cbor, out: Vec::new() };
    reader.value(0)?;
    reader.rest.is_empty().then_some(reader.out)
}

struct Reader<'a> {
    rest: &'a [u8],
    out: Vec<u8>,
}

impl<'a> Reader<'a> {
    fn header(&mut self) -> Option<Header> {
        let mut decoder = Decoder::from(self.rest);
        let header = decoder.pull().ok()?;
        self.rest = &self.rest[decoder.offset()..];
        Some(header)
    }

    fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.rest.split_off(..len)
    }

    fn number(&mut self, number: Number) -> Option<()> {
        number.as_f64().is_finite().then(|| number.write(&mut self.out))
    }

    fn each(
        &mut self,
        len: usize,
        [open, close]: [u8; 2],
        mut child: impl FnMut(&mut Self) -> Option<()>,
    ) -> Option<()> {
        self.out.push(open);
        for ordinal in 0..len {
            self.out.extend((ordinal > 0).then_some(b','));
            child(self)?;
        }
        self.out.push(close);
        Some(())
    }

    fn value(&mut self, depth: usize) -> Option<()> {
        match self.header().filter(|_| depth <= DEPTH_MAX)? {
            Header::Positive(value) => self.number(Number::Integer(value.into()))?,
            Header::Negative(value) => self.number(Number::Integer((!i64::try_from(value).ok()?).into()))?,
            Header::Float(value) => self.number(Number::Float(value))?,
            Header::Simple(simple::FALSE) => self.out.extend(b"false"),
            Header::Simple(simple::TRUE) => self.out.extend(b"true"),
            Header::Simple(simple::NULL) => self.out.extend(b"null"),
            Header::Text(Some(len)) => {
                let string = str::from_utf8(self.take(len)?).ok()?;
                text::write_string(&mut self.out, string);
            }
            Header::Array(Some(len)) => self.each(len, *b"[]", |this| this.value(depth + 1))?,
            Header::Map(Some(len)) => self.each(len, *b"{}", |this| {
                this.value(depth + 1)?;
                this.out.push(b':');
                this.value(depth + 1)
            })?,
            Header::Tag(tag) => self.typed_array(tag)?,
            _ => return None,
        }
        Some(())
    }

    /// Each number keeps its exact value, though Redis prints a narrow float with fewer digits.
    fn typed_array(&mut self, tag: u64) -> Option<()> {
        macro_rules! read {
            ($type:ty => $variant:ident) => {{
                let Header::Bytes(Some(len)) = self.header()? else { return None };
                let (numbers, []) = self.take(len)?.as_chunks() else { return None };
                let mut numbers = numbers.iter().map(|bytes| Number::$variant(<$type>::from_le_bytes(*bytes).into()));
                self.each(numbers.len(), *b"[]", |this| this.number(numbers.next()?))
            }};
        }
        match tag {
            64 => read!(u8 => Integer),
            69 => read!(u16 => Integer),
            70 => read!(u32 => Integer),
            71 => read!(u64 => Integer),
            72 => read!(i8 => Integer),
            77 => read!(i16 => Integer),
            78 => read!(i32 => Integer),
            79 => read!(i64 => Integer),
            84 => read!(f16 => Float),
            85 => read!(f32 => Float),
            86 => read!(f64 => Float),
            // This one is Redis's own.
            0x10000 => read!(bf16 => Float),
            _ => None,
        }
    }
}
