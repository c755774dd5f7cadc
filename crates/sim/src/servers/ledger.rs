//! Every write that was sent, and what the manual promises for it.
//!
//! Each write pushes elements that no other does, and nothing removes any. So the elements that a server holds say
//! exactly which writes it has.

use std::collections::BTreeSet;

pub type WriteId = usize;

/// What a write has to survive. It all lapses when another server becomes the primary, since that has other files and
/// other replicas.
#[derive(Clone, Copy, Debug, Default)]
pub struct Promises {
    /// The primary's files hold it after the process is killed, and after a power cut.
    pub survives_kill: bool,
    pub survives_power_cut: bool,
    /// So many replicas have run it, and so many have synced it.
    pub replicas: usize,
    pub replica_disks: usize,
}

#[derive(Debug)]
pub struct Write {
    /// Two, if it is a transaction.
    pub element_count: usize,
    pub sent_ns: u64,
    /// The last write that its connection had answered.
    pub previous: Option<WriteId>,
    /// The primary has answered it, or was found to hold it when it became the primary.
    pub is_on_primary: bool,
    pub promises: Promises,
}

#[derive(Default)]
pub struct Ledger {
    pub writes: Vec<Write>,
    /// Counts the starts and changes of the primary, and those of them that may lose answered writes.
    pub term: u32,
    pub lineage: u32,
}

/// The writes that one server holds.
pub type Holdings = BTreeSet<WriteId>;

pub fn element(write: WriteId, part: usize) -> String {
    format!("{write}.{part}")
}

impl Ledger {
    /// Checks that these elements are the result of whole writes, each run once and with none skipped.
    pub fn holdings(&self, elements: &[String]) -> Result<Holdings, String> {
        let mut seen = BTreeSet::new();
        for text in elements {
            let parsed = text.split_once('.').and_then(|(write, part)| write.parse().ok().zip(part.parse().ok()));
            let found: (WriteId, usize) = parsed.ok_or_else(|| format!("nobody has pushed {text:?}"))?;
            if !seen.insert(found) {
                return Err(format!("write {} has run twice", found.0));
            }
        }
        let held: Holdings = seen.iter().map(|(write, _)| *write).collect();
        for &id in &held {
            let write = &self.writes[id];
            if (0..write.element_count).any(|part| !seen.contains(&(id, part))) {
                return Err(format!("half of transaction {id} is there"));
            } else if let Some(previous) = write.previous.filter(|previous| !held.contains(previous)) {
                return Err(format!("write {id} is there without write {previous}, which came before it"));
            }
        }
        Ok(held)
    }

    /// Checks that the writes for which `is_promised` are all held.
    pub fn require(&self, held: &Holdings, is_promised: impl Fn(&Write) -> bool) -> Result<(), String> {
        let lost = self.writes.iter().enumerate().find(|(id, write)| is_promised(write) && !held.contains(id));
        lost.map_or(Ok(()), |(id, write)| Err(format!("write {id} is lost, despite {:?}", write.promises)))
    }

    /// A server has become the primary, or started as that, with these writes.
    pub fn begin_lineage(&mut self, held: &Holdings, is_same_server: bool) {
        self.begin_term(is_same_server);
        self.lineage += 1;
        for (id, write) in self.writes.iter_mut().enumerate() {
            write.is_on_primary = held.contains(&id);
            if !write.is_on_primary {
                write.promises = Promises::default();
            }
        }
    }

    pub fn begin_term(&mut self, is_same_server: bool) {
        self.term += 1;
        for Write { promises, .. } in &mut self.writes {
            *promises = if is_same_server {
                Promises { replicas: 0, replica_disks: 0, ..*promises }
            } else {
                Promises::default()
            };
        }
    }
}
