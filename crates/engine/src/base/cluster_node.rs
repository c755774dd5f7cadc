//! What engines ask of the part of the host that is a node of a cluster. [`slot_map`](super::slot_map) is the way back.

use hawker_cluster::Viewer;
use hawker_cluster::wire::Publication;
use hawker_commands::CommandResult;
use hawker_resp::{Args, OwnedArgs, Protocol, Reply};

use super::ids::Requester;

pub trait ClusterNode {
    /// Runs a CLUSTER subcommand that only reads. If it `may_wait`, it is not run while it would tell of a change that does
    /// not yet hold on the cores.
    fn report(&self, args: Args, viewer: Viewer, may_wait: bool, reply: &mut Reply) -> Option<CommandResult>;
    /// Runs any subcommand in its turn, and answers with a `Notice::Cluster` once its effects are saved and hold.
    fn submit(&self, request: ClusterRequest);
    /// Sends a client's message to the other nodes.
    fn publish(&self, publication: Publication);
    /// The memory that the links of the bus hold.
    fn link_bytes(&self) -> usize;
    fn reset_stats(&self);
}

pub struct ClusterRequest {
    /// One subcommand, or those that follow each other in a transaction. Neither clients nor other nodes see the state
    /// between those. Each gets an answer.
    pub commands: Vec<OwnedArgs>,
    pub viewer: Viewer,
    pub protocol: Protocol,
    pub requester: Requester,
}
