//! The simulator's counts for 1 to 64 shards, which it prints as a table.

use std::process::Command;

use super::Section;
use crate::table::{Row, Table};
use crate::{Bench, load, page};

pub const SECTION: Section = Section { name: "scaling", cases: || vec!["counts"], run };

fn run(_: &Bench) -> Vec<Table> {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["run", "--release", "--package", "hawker-sim", "--", "counts"]).current_dir(env!("CARGO_MANIFEST_DIR"));
    let (text, mut table) = (load::output(&mut cargo), Table::new("scaling"));
    let rows = page::rows(&text);
    for cells in &rows[1..] {
        table.push(rows[0].iter().zip(cells).fold(Row::default(), |row, (heading, text)| row.cell(heading, text)));
    }
    vec![table]
}
