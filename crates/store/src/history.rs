//! Which stream of writes the data is the result of, how far that has come, and its last bytes.

use std::collections::VecDeque;

use hawker_keyspace::DbIndex;
use hawker_resp::parse_integer;

pub const ID_BYTES: usize = 40;

/// Names and values, for a snapshot's header.
pub type Fields = Vec<(&'static str, String)>;

pub fn id_from(word: &[u8]) -> Option<String> {
    (word.len() == ID_BYTES && word.iter().all(u8::is_ascii_alphanumeric)).then(|| String::from_utf8_lossy(word).into())
}

/// What a snapshot's fields say of its place in a stream.
#[derive(Default)]
pub struct Position {
    id: Option<String>,
    offset: Option<u64>,
    pub db: DbIndex,
}

impl Position {
    pub fn read(&mut self, name: &[u8], value: &[u8], databases: usize) {
        match name {
            b"repl-id" => self.id = id_from(value),
            b"repl-offset" => self.offset = parse_integer(value).and_then(|offset| offset.try_into().ok()),
            b"repl-stream-db" => {
                self.db = parse_integer(value).and_then(|db| DbIndex::checked(db, databases)).unwrap_or_default()
            }
            _ => {}
        }
    }

    pub fn into_history(self) -> Option<History> {
        Some(History::adopt(self.id?, self.offset?, self.db))
    }
}

pub struct History {
    pub id: String,
    /// The id before the last change of primary, and the first byte that is not in that history too.
    pub earlier: Option<(String, u64)>,
    /// The number of the last byte. The first is 1.
    pub offset: u64,
    /// The database that a primary's stream has selected at that point.
    pub db: DbIndex,
    /// Without one, writes are not counted, and the id means nothing to any other server.
    backlog: Option<VecDeque<u8>>,
}

impl History {
    pub fn new(id: String) -> History {
        History { id, earlier: None, offset: 0, db: DbIndex(0), backlog: None }
    }

    /// That of a snapshot from a primary.
    pub fn adopt(id: String, offset: u64, db: DbIndex) -> History {
        History { id, earlier: None, offset, db, backlog: Some(VecDeque::new()) }
    }

    /// For a snapshot of the data as it is at this offset.
    pub fn fields(&self) -> Fields {
        let fields = [
            ("repl-stream-db", self.db.0.to_string()),
            ("repl-id", self.id.clone()),
            ("repl-offset", self.offset.to_string()),
        ];
        if self.is_kept() { fields.into() } else { Vec::new() }
    }

    pub fn is_kept(&self) -> bool {
        self.backlog.is_some()
    }

    /// Starts to count writes. The id is new, since a snapshot may have gone out under the old one, and the writes since
    /// then were not counted.
    pub fn keep(&mut self, id: String) {
        *self = History::adopt(id, self.offset, DbIndex(0));
    }

    /// The data will no longer be what any stream says.
    pub fn forget(&mut self, id: String) {
        *self = History { offset: self.offset, ..History::new(id) };
    }

    /// Goes on under another id. Replicas that are not ahead can still resume under the old one.
    pub fn branch(&mut self, id: String) {
        let earlier = std::mem::replace(&mut self.id, id);
        self.earlier = self.is_kept().then_some((earlier, self.offset + 1));
    }

    pub fn append(&mut self, bytes: &[u8], backlog_bytes: u64) {
        let Some(backlog) = &mut self.backlog else { return };
        self.offset += bytes.len() as u64;
        let most = backlog_bytes as usize;
        let kept = &bytes[bytes.len().saturating_sub(most)..];
        backlog.drain(..(backlog.len() + kept.len()).saturating_sub(most));
        // Left to itself, it could grow to twice the limit.
        if backlog.len() + kept.len() > backlog.capacity() {
            backlog.reserve_exact((2 * backlog.capacity()).clamp(backlog.len() + kept.len(), most) - backlog.len());
        }
        backlog.shrink_to(most);
        backlog.extend(kept);
    }

    pub fn backlog_len(&self) -> u64 {
        self.backlog.as_ref().map_or(0, |backlog| backlog.len() as u64)
    }

    pub fn backlog_capacity(&self) -> u64 {
        self.backlog.as_ref().map_or(0, |backlog| backlog.capacity() as u64)
    }

    pub fn first_kept(&self) -> u64 {
        self.offset + 1 - self.backlog_len()
    }

    /// The stream from byte `first` on, if that of `id` is the same up to there and the backlog still has the rest.
    pub fn since(&self, id: &[u8], first: u64) -> Option<Vec<u8>> {
        let is_named = |known: &String| known.as_bytes().eq_ignore_ascii_case(id);
        let is_shared =
            is_named(&self.id) || self.earlier.as_ref().is_some_and(|(id, end)| is_named(id) && first <= *end);
        let backlog =
            self.backlog.as_ref().filter(|_| is_shared && (self.first_kept()..=self.offset + 1).contains(&first))?;
        Some(backlog.range((first - self.first_kept()) as usize..).copied().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_replica_resumes_only_within_the_backlog_and_the_history_that_it_shares() {
        let mut history = History::adopt("old".into(), 100, DbIndex(0));
        history.append(b"abcdef", 8);
        history.branch("new".into());
        history.append(b"ghij", 8);
        let since =
            |id: &str, first| history.since(id.as_bytes(), first).map(|bytes| String::from_utf8(bytes).unwrap());
        assert_eq!(
            [since("new", 102), since("new", 112), since("old", 108), since("other", 107)],
            [None, None, None, None]
        );
        let found = [since("new", 103), since("NEW", 111), since("old", 107)];
        assert_eq!(found.map(Option::unwrap), ["cdefghij", "", "ghij"]);
        history.append(b"0123456789", 4);
        assert_eq!((history.offset, history.since(b"new", 117)), (120, Some(b"6789".into())));
    }
}
