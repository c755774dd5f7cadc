//! A readable account of one run.

use std::fmt::{self, Arguments, Write};

pub struct Trace(Option<String>);

impl Trace {
    pub fn on() -> Trace {
        Trace(Some(String::new()))
    }

    pub fn off() -> Trace {
        Trace(None)
    }

    pub fn note(&mut self, now_ns: u64, event: Arguments) {
        if let Some(text) = &mut self.0 {
            writeln!(text, "{:>12.6} ms  {event}", now_ns as f64 / 1e6).expect("writing to a String cannot fail");
        }
    }
}

impl fmt::Display for Trace {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.0.as_deref().unwrap_or_default())
    }
}
