//! Redis's access control lists: users, their passwords, and what each may run and touch.
//!
//! Everything here is a plain value. Each core has its own [`Users`], and applies the same changes in the same order.

mod command_rules;
mod databases;
mod denial;
mod file;
mod log;
mod password;
mod rule;
mod selector;
mod user;
mod users;

pub use command_rules::category;
pub use denial::Denial;
pub use file::{read_declared_users, read_user_file};
pub use log::{Log, LogEntry, Place, Refusal};
pub use rule::{Dialect, SetUserError};
pub use selector::Selector;
pub use user::User;
pub use users::{DEFAULT_USER, UserId, Users};
