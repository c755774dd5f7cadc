//! The manifest, which names the parts of an append-only file in the order in which they are loaded.

use std::fmt;

use hawker_resp::{parse_integer, split_words};

use crate::{DecodeError, Result, require};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub name: String,
    pub sequence: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest {
    /// A snapshot, as RDB or as commands.
    pub base: Option<Part>,
    /// The commands since then.
    pub increments: Vec<Part>,
    /// Parts that a rewrite has replaced, and that are yet to be removed.
    pub history: Vec<Part>,
}

impl Manifest {
    pub fn parse(text: &[u8]) -> Result<Manifest> {
        let mut manifest = Manifest::default();
        for line in text.split_inclusive(|&byte| byte == b'\n').filter(|line| !line.starts_with(b"#")) {
            let words = split_words(line)
                .filter(|_| line.ends_with(b"\n"))
                .ok_or(DecodeError::Malformed("a line is cut off"))?;
            let value = |name: &str| {
                words
                    .args()
                    .pairs()
                    .find(|(word, _)| word.eq_ignore_ascii_case(name.as_bytes()))
                    .map(|(_, value)| value)
            };
            let name = value("file").and_then(|name| str::from_utf8(name).ok());
            let sequence = value("seq").and_then(parse_integer).and_then(|number| u64::try_from(number).ok());
            let (name, sequence) =
                name.zip(sequence).ok_or(DecodeError::Malformed("a line lacks its file or its number"))?;
            require(!matches!(name, "" | "." | "..") && !name.contains(['/', '\0']), "a part's name is a path")?;
            let part = Part { name: name.into(), sequence };
            match value("type") {
                Some(b"b") => require(manifest.base.replace(part).is_none(), "it has two base files")?,
                Some(b"h") => manifest.history.push(part),
                Some(b"i") => {
                    require(
                        manifest.increments.last().is_none_or(|last| last.sequence < sequence),
                        "its parts are out of order",
                    )?;
                    manifest.increments.push(part);
                }
                _ => return Err(DecodeError::Malformed("a part has an unknown type")),
            }
        }
        require(manifest.parts().next().is_some(), "it names no file")?;
        Ok(manifest)
    }

    /// The parts that hold the data, in order.
    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        self.base.iter().chain(&self.increments)
    }
}

impl fmt::Display for Manifest {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        for (kind, parts) in [('b', self.base.as_slice()), ('h', &self.history), ('i', &self.increments)] {
            for Part { name, sequence } in parts {
                let is_plain = name.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"'\\".contains(&byte));
                let name = if is_plain { name.clone() } else { format!("\"{}\"", name.as_bytes().escape_ascii()) };
                writeln!(f, "file {name} seq {sequence} type {kind}")?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_manifest_is_written_as_it_is_read() {
        let text = "file a.1.base.rdb seq 1 type b\nfile \"my \\\"a\\\".2.incr.aof\" seq 2 type i\n";
        assert_eq!(Manifest::parse(text.as_bytes()).unwrap().to_string(), text);
    }

    #[test]
    fn a_doubtful_manifest_is_refused() {
        for text in [
            "",
            "file a seq 1 type i",
            "file ../a seq 1 type b\n",
            "file a seq 2 type i\nfile b seq 1 type i\n",
            "file a type b\n",
        ] {
            assert!(Manifest::parse(text.as_bytes()).is_err(), "{text:?}");
        }
    }
}
