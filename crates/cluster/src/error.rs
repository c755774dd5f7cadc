//! Why a CLUSTER subcommand is refused, in Redis's words.

use crate::slot_set::Slot;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ClusterError {
    #[error("ERR syntax error")]
    Syntax,
    #[error("ERR value is not an integer or out of range")]
    NotAnInteger,
    #[error("ERR wrong number of arguments for 'cluster|{0}' command")]
    Arity(String),
    #[error("ERR unknown subcommand or wrong number of arguments for '{0}'. Try CLUSTER HELP.")]
    Subcommand(String),
    #[error("ERR Unknown node {0}")]
    UnknownNode(String),
    #[error("ERR The specified node is not a master")]
    NotAPrimary,

    #[error("ERR Invalid base port specified: {0}")]
    BadPort(String),
    #[error("ERR Invalid bus port specified: {0}")]
    BadBusPort(String),
    #[error("ERR Invalid node address specified: {0}:{1}")]
    BadAddress(String, String),
    #[error("ERR I tried hard but I can't forget myself...")]
    ForgetsItself,
    #[error("ERR Can't forget my master!")]
    ForgetsPrimary,
    #[error("ERR Can't replicate myself")]
    ReplicatesItself,
    #[error("ERR I can only replicate a master, not a replica.")]
    ReplicatesReplica,
    #[error("ERR To set a master the node must be empty and without assigned slots.")]
    ReplicatesWithData,
    #[error("ERR CLUSTER RESET can't be called with master nodes containing keys")]
    ResetWithKeys,

    #[error("ERR You should send CLUSTER FAILOVER to a replica")]
    FailoverOfPrimary,
    #[error("ERR I'm a replica but my master is unknown to me")]
    UnknownPrimary,
    #[error("ERR Master is down or failed, please use CLUSTER FAILOVER FORCE")]
    PrimaryIsDown,

    #[error("ERR Invalid config epoch specified: {0}")]
    BadEpoch(i64),
    #[error("ERR The user can assign a config epoch only when the node does not know any other node.")]
    EpochInCompany,
    #[error("ERR Node config epoch is already non-zero")]
    EpochIsSet,

    #[error("ERR Invalid or out of range slot")]
    BadSlot,
    #[error("ERR start slot number {0} is greater than end slot number {1}")]
    BackwardRange(Slot, Slot),
    #[error("ERR Slot {0} is already busy")]
    SlotIsAssigned(Slot),
    #[error("ERR Slot {0} is already unassigned")]
    SlotIsUnassigned(Slot),
    #[error("ERR Slot {0} specified multiple times")]
    RepeatedSlot(Slot),
    #[error("ERR Only a master can be assigned slots.")]
    SlotsForReplica,
    #[error("ERR DB must be empty to perform CLUSTER FLUSHSLOTS.")]
    FlushWithKeys,
    #[error("ERR Please use SETSLOT only with masters.")]
    SetSlotOnReplica,
    #[error("ERR Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP")]
    SetSlotSyntax,
    #[error("ERR I'm not the owner of hash slot {0}")]
    NotTheOwner(Slot),
    #[error("ERR I'm already the owner of hash slot {0}")]
    AlreadyTheOwner(Slot),
    #[error("ERR I don't know about node {0}")]
    UnknownOtherEnd(String),
    #[error("ERR Target node is not a master")]
    TargetIsReplica,
    #[error("ERR Can't assign hashslot {0} to a different node while I still hold keys for this hash slot.")]
    SlotHasKeys(Slot),
}

/// The start of a client's word, for an error.
pub(crate) fn excerpt(word: &[u8]) -> String {
    String::from_utf8_lossy(&word[..word.len().min(128)]).into()
}
