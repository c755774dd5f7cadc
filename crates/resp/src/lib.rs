//! The RESP2 and RESP3 wire format.
//!
//! A server reads requests with [`Parser`] and answers through [`Reply`]. A client writes requests with
//! [`encode_request`] and reads the answers as [`Frame`]s.

mod args;
mod budget;
mod chain;
mod frame;
mod inline;
mod number;
mod parser;
mod reply;

pub use args::{Args, Iter, OwnedArgs, Span};
pub use budget::Budget;
pub use chain::BufferChain;
pub use frame::{Frame, FrameError, frame_len};
pub use inline::split_words;
pub use number::{DoubleText, format_double, format_fixed, parse_integer};
pub use parser::{Limits, Parser, ProtocolError};
pub use reply::{Mark, Protocol, Reply, Written, encode_request};
