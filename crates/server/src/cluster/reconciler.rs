//! The thread that makes the cores and the store do what the node has decided, one step at a time, and that answers CLUSTER
//! subcommands once they have.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, mpsc};

use hawker_cluster::{KeyQuestion, OpenSlot, Routing, Slot, SlotSet, Viewer, is_report};
use hawker_commands::CommandResult;
use hawker_config::Endpoint;
use hawker_engine::cluster_node::ClusterRequest;
use hawker_engine::slot_map::{Relation, SlotAnswer, SlotMap, SlotNode, SlotRequest};
use hawker_engine::store::Notice;
use hawker_resp::{OwnedArgs, Reply};
use hawker_store::StoreHandle;

use super::member::{Member, Work, refusal};
use crate::os::locking::lock;
use crate::runtime::CoreNotifier;
use crate::store::block_on;

pub struct Reconciler {
    member: Arc<Member>,
    cores: CoreNotifier,
    store: Arc<StoreHandle>,
    work: mpsc::Receiver<Work>,
    answers: mpsc::Receiver<SlotAnswer>,
    /// What the cores and the store have.
    map: Arc<SlotMap>,
    upstream: Option<(String, u16)>,
    /// While writes are paused, where the stream ends.
    paused_at: Option<u64>,
}

impl Reconciler {
    pub fn new(member: Arc<Member>, cores: CoreNotifier, store: Arc<StoreHandle>) -> Reconciler {
        let (work, answers) = lock(&member.unread).take().expect("the reconciler starts once");
        let upstream = member.cluster().routing().upstream;
        Reconciler { member, cores, store, work, answers, map: Arc::default(), upstream, paused_at: None }
    }

    pub fn run(mut self) {
        self.member.loaded.wait();
        let filled = self.filled_slots();
        self.member.cluster().handle_loaded(&filled);
        loop {
            self.settle();
            if let Work::Request(request) = self.work.recv().expect("the member has a sender") {
                let answer = self.execute(&request);
                self.cores.notify(request.requester.core().index(), Notice::Cluster(request.requester, answer));
            }
        }
    }

    /// It lets go of the node between two commands only if it has to ask about keys.
    fn execute(&mut self, request: &ClusterRequest) -> Vec<CommandResult<Vec<u8>>> {
        let (member, mut answers) = (self.member.clone(), Vec::new());
        let mut cluster = member.cluster();
        for args in request.commands.iter().map(OwnedArgs::args) {
            let mut bytes = Vec::new();
            let mut reply = Reply::new(&mut bytes, request.protocol);
            let outcome = if is_report(args) {
                cluster.report(args, request.viewer, &mut reply)
            } else if let Some(question) = cluster.keys_in_question(args) {
                drop(cluster);
                let has_keys = self.has_keys(question);
                cluster = member.cluster();
                cluster.handle_command(args, has_keys, &mut reply)
            } else {
                cluster.handle_command(args, false, &mut reply)
            };
            answers.push(outcome.map(|()| bytes).map_err(refusal));
        }
        drop(cluster);
        member.wake_bus();
        self.settle();
        answers
    }

    /// Where new keys could come, a "no" is made sure by a pause, which the next [`Reconciler::settle`] ends.
    fn has_keys(&mut self, KeyQuestion { slot, takes_new_keys }: KeyQuestion) -> bool {
        let is_found = |filled: SlotSet| slot.map_or(!filled.is_empty(), |slot| filled.contains(slot));
        is_found(self.filled_slots())
            || takes_new_keys && {
                self.take_role(self.upstream.clone(), true);
                is_found(self.filled_slots())
            }
    }

    /// A replica becomes a primary before it is given slots. A primary loses its slots, and so redirects its waiting and
    /// paused clients, before it becomes a replica or takes writes again.
    fn settle(&mut self) {
        let mut cluster = self.member.cluster();
        let version = cluster.version();
        if version == self.member.settled_version.load(SeqCst) && self.paused_at.is_none() {
            return;
        }
        let (routing, lost_slots) = (cluster.routing(), cluster.poll_lost_slots());
        drop(cluster);
        self.member.save();
        if routing.upstream.is_none() && self.upstream.is_some() {
            self.take_role(None, false);
        }
        let map = slot_map(&routing);
        if map != *self.map || !lost_slots.is_empty() {
            self.map = Arc::new(map);
            self.ask(SlotRequest::Install {
                id: version,
                map: self.map.clone(),
                lost_slots: lost_slots.iter().collect(),
            });
        }
        self.take_role(routing.upstream, routing.is_paused);
        if let Some(offset) = self.paused_at {
            self.member.cluster().handle_paused(offset);
            self.member.wake_bus();
        }
        self.member.settled_version.store(version, SeqCst);
    }

    fn take_role(&mut self, upstream: Option<(String, u16)>, is_paused: bool) {
        if upstream != self.upstream || is_paused != self.paused_at.is_some() {
            let (primary, mut offset) = (upstream.clone().map(|(host, port)| Endpoint { host, port }), 0);
            block_on(async { offset = self.store.take_role(primary, is_paused).await });
            (self.upstream, self.paused_at) = (upstream, is_paused.then_some(offset));
        }
    }

    fn filled_slots(&self) -> SlotSet {
        let SlotAnswer::KeyCounts { counts, .. } = self.ask(SlotRequest::CountKeys { id: 0 }) else {
            unreachable!("one request is open at a time")
        };
        counts.iter().enumerate().filter(|(_, count)| **count > 0).map(|(slot, _)| slot as Slot).collect()
    }

    fn ask(&self, request: SlotRequest) -> SlotAnswer {
        self.cores.notify(0, Notice::Slots(request));
        self.answers.recv().expect("the member has a sender")
    }
}

fn slot_map(routing: &Routing) -> SlotMap {
    let (mut map, mut in_map) = (SlotMap::default(), BTreeMap::new());
    map.is_up = routing.is_up;
    for (&id, (contact, slots)) in &routing.nodes {
        let relation = match id {
            _ if id == routing.my_id => Relation::Myself,
            _ if Some(id) == routing.my_primary => Relation::MyPrimary,
            _ => Relation::Other,
        };
        let [endpoint, ipv6_endpoint] = [false, true].map(|is_ipv6| {
            contact.endpoint(routing.endpoint_type, Viewer { is_tls: false, is_ipv6 }).unwrap_or_default().to_owned()
        });
        let ipv6_endpoint = Some(ipv6_endpoint).filter(|it| *it != endpoint);
        let node = map.add_node(SlotNode {
            endpoint,
            ipv6_endpoint,
            port: contact.port(false),
            tls_port: contact.port(true),
            relation,
        });
        slots.iter().for_each(|slot| map.set_owner(slot, node));
        in_map.insert(id, node);
    }
    for (&slot, open) in &routing.open_slots {
        match open {
            OpenSlot::MigratingTo(target) => map.set_migrating(slot, in_map[target]),
            OpenSlot::ImportingFrom(_) => map.set_importing(slot),
        }
    }
    map
}
