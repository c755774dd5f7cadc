//! The stream as this server passes it on: to its backlog, and to its replicas.

use std::sync::Arc;

use bytes::Bytes;
use hawker_config::Config;
use hawker_engine::replication::{ReplicationReply, SyncRequest};
use hawker_resp::encode_request;

use super::replicas::{Replica, ReplicaStage, Replicas};
use crate::handle::StoreHandle;
use crate::history::History;

pub struct Stream {
    pub store: Arc<StoreHandle>,
    pub config: Arc<Config>,
    pub history: History,
    /// Where the last write in this server's own stream ends. Pings may follow it.
    pub write_offset: u64,
    pub replicas: Replicas,
}

impl Stream {
    pub fn new(store: Arc<StoreHandle>, config: Arc<Config>) -> Stream {
        let history = History::new(store.host.random_id());
        Stream { store, config, history, write_offset: 0, replicas: Replicas::default() }
    }

    pub fn pass_on_writes(&mut self, bytes: Bytes) {
        if !bytes.is_empty() {
            self.pass_on(bytes);
            self.write_offset = self.history.offset;
        }
    }

    pub fn pass_on(&mut self, bytes: Bytes) {
        self.history.append(&bytes, self.config.repl_backlog_size);
        self.replicas.feed(&bytes);
    }

    pub fn say(&mut self, words: &[&str]) {
        let mut command = Vec::new();
        encode_request(&mut command, words);
        self.pass_on(command.into());
    }

    pub fn ask_for_confirmations(&mut self) {
        self.say(&["REPLCONF", "GETACK", "*"]);
    }

    /// Goes on under another id. The replicas come back, and learn it.
    pub fn branch(&mut self, id: String) {
        self.history.branch(id);
        self.replicas.close_up_to(ReplicaStage::Online);
    }

    /// The data will no longer be what any stream says.
    pub fn forget(&mut self) {
        self.history.forget(self.store.host.random_id());
        self.replicas.close_up_to(ReplicaStage::Online);
    }

    /// Takes on a replica: from the backlog if it can resume, and otherwise to wait for a snapshot.
    pub fn attach(&mut self, sync: SyncRequest) -> ReplicationReply {
        let resumes = sync.resumes.as_ref();
        let missed = resumes.and_then(|(id, first)| self.history.since(id, u64::try_from(*first).ok()?));
        let could_not_resume = resumes.is_some_and(|(id, _)| id != b"?");
        let stage = if missed.is_some() { ReplicaStage::Online } else { ReplicaStage::Waiting };
        let replica = Replica::new(self.store.clone(), sync, stage);
        if let Some(missed) = missed {
            tracing::info!("Replica {} resumes, with {} bytes from the backlog", replica.address, missed.len());
            let id = if replica.handshake.takes_new_id { format!(" {}", self.history.id) } else { String::new() };
            replica.sink.feed(format!("+CONTINUE{id}\r\n"));
            replica.sink.feed(missed);
        } else {
            tracing::info!("Replica {} needs a snapshot", replica.address);
        }
        self.replicas.add(replica);
        if stage == ReplicaStage::Online {
            ReplicationReply::Resumed
        } else {
            ReplicationReply::SendsSnapshot { could_not_resume }
        }
    }
}
