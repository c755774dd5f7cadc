//! Reading RDB's numbers and strings.

use std::borrow::Cow;

use hawker_collections::Entry;

use crate::{DecodeError, Result, require};

/// Three bytes of LZF stand for at most 264.
const LZF_RATIO_MAX: usize = 88;

pub(super) const SPECIAL: u8 = 0xc0;
pub(super) const LZF: u8 = SPECIAL | 3;

#[derive(Clone)]
pub(super) struct Reader<'a> {
    bytes: &'a [u8],
}

/// A string as it is stored.
enum Stored<'a> {
    Plain(&'a [u8]),
    Integer(i64),
    Compressed(&'a [u8], usize),
}

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Reader<'a> {
        Reader { bytes }
    }

    pub fn rest(&self) -> &'a [u8] {
        self.bytes
    }

    #[inline]
    pub fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.bytes.split_off(..len).ok_or(DecodeError::Truncated)
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        Ok(self.take(N)?.try_into().expect("the length is right"))
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8> {
        Ok(self.array::<1>()?[0])
    }

    /// A signed little-endian number of one to eight bytes.
    pub fn signed(&mut self, len: usize) -> Result<i64> {
        let mut bytes = [0; 8];
        bytes[8 - len..].copy_from_slice(self.take(len)?);
        Ok(i64::from_le_bytes(bytes) >> (64 - 8 * len))
    }

    /// A Unix time in milliseconds. One before 1970 is as past as 0.
    pub fn time_ms(&mut self) -> Result<u64> {
        Ok(self.signed(8)?.max(0) as u64)
    }

    #[inline]
    pub fn number(&mut self) -> Result<u64> {
        match self.byte()? {
            first @ ..0x40 => Ok(first.into()),
            first @ 0x40..0x80 => Ok(u16::from_be_bytes([first & 0x3f, self.byte()?]).into()),
            0x80 => Ok(u32::from_be_bytes(self.array()?).into()),
            0x81 => Ok(u64::from_be_bytes(self.array()?)),
            _ => Err(DecodeError::Malformed("a length has an unknown encoding")),
        }
    }

    #[inline]
    fn string_len(&mut self) -> Result<usize> {
        let len = self.number()?;
        require(len <= Entry::MAX_STRING_BYTES as u64, "a string is longer than 1 GB").map(|()| len as usize)
    }

    #[inline]
    fn stored(&mut self) -> Result<Stored<'a>> {
        match self.bytes.first() {
            Some(&first @ SPECIAL..LZF) => self.byte().and_then(|_| self.signed(1 << (first & 3))).map(Stored::Integer),
            Some(&LZF) => {
                self.byte()?;
                let (stored_len, len) = (self.string_len()?, self.string_len()?);
                require(len <= stored_len * LZF_RATIO_MAX, "a compressed string claims an impossible length")?;
                Ok(Stored::Compressed(self.take(stored_len)?, len))
            }
            _ => self.string_len().and_then(|len| self.take(len)).map(Stored::Plain),
        }
    }

    #[inline]
    pub fn string(&mut self) -> Result<Cow<'a, [u8]>> {
        Ok(match self.stored()? {
            Stored::Plain(bytes) => bytes.into(),
            Stored::Integer(value) => digits(value),
            Stored::Compressed(bytes, len) => lzf_rust::decompress_into_vec(bytes, len)
                .map_err(|_| DecodeError::Malformed("a compressed string is damaged"))?
                .into(),
        })
    }

    #[inline]
    pub fn skip_string(&mut self) -> Result<()> {
        self.stored().map(drop)
    }

    /// A score as versions before 8 store it.
    pub fn text_double(&mut self) -> Result<f64> {
        match self.byte()? {
            253 => Ok(f64::NAN),
            254 => Ok(f64::INFINITY),
            255 => Ok(f64::NEG_INFINITY),
            len => parse_double(self.take(len.into())?),
        }
    }

    /// Reads a count, and then calls `each` so many times. Each call must take at least a byte.
    #[inline]
    pub fn repeat(&mut self, mut each: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        (0..self.number()?).try_for_each(|_| each(self))
    }
}

pub(super) fn digits(value: i64) -> Cow<'static, [u8]> {
    itoa::Buffer::new().format(value).as_bytes().to_vec().into()
}

pub(super) fn parse_double(text: &[u8]) -> Result<f64> {
    str::from_utf8(text)
        .ok()
        .and_then(|text| text.parse().ok())
        .ok_or(DecodeError::Malformed("a score is not a number"))
}
