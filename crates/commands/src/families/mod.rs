//! The data commands, a module a family.

mod connection;
mod pubsub;

use crate::Family;

pub const FAMILIES: &[Family] = &[connection::FAMILY, pubsub::FAMILY];
