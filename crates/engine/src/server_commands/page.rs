//! The text of INFO.

use std::fmt::{Display, Write};

#[derive(Default)]
pub(crate) struct InfoPage(pub String);

impl InfoPage {
    pub fn field(&mut self, name: impl Display, value: impl Display) {
        write!(self.0, "{name}:{value}\r\n").expect("writing to a String cannot fail");
    }

    pub fn bytes(&mut self, name: &str, bytes: u64) {
        self.field(name, bytes);
        let human = match bytes.checked_ilog(1024).unwrap_or(0) {
            0 => format!("{bytes}B"),
            power => {
                format!("{:.2}{}", bytes as f64 / 1024f64.powi(power as i32), char::from(b" KMGTPE"[power as usize]))
            }
        };
        self.field(format_args!("{name}_human"), human);
    }
}
