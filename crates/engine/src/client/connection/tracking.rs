//! What one client has asked for with CLIENT TRACKING.

use bytes::Bytes;

use crate::base::ids::{ClientId, CoreId};
use crate::base::key::Set;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum TrackingMode {
    /// Every key that it reads.
    #[default]
    Reads,
    OptIn,
    OptOut,
    /// Every key with one of its prefixes.
    Broadcast,
}

#[derive(Default)]
pub(crate) struct Tracking {
    pub mode: TrackingMode,
    pub prefixes: Vec<Bytes>,
    pub prefix_bytes: usize,
    pub no_loop: bool,
    pub redirect: Option<(CoreId, ClientId)>,
    pub is_redirect_broken: bool,
    /// CLIENT CACHING has made the next command or transaction an exception.
    pub is_marked: bool,
    /// Changed keys with its prefixes, which go out together.
    pub changed: Set<Bytes>,
}

impl Tracking {
    pub fn wants_reads(&self) -> bool {
        match self.mode {
            TrackingMode::Reads => true,
            TrackingMode::OptIn => self.is_marked,
            TrackingMode::OptOut => !self.is_marked,
            TrackingMode::Broadcast => false,
        }
    }
}
