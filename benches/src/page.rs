//! The marked tables of `docs/benchmarks.md`. Each stands between `<!-- table NAME -->` and `<!-- end -->`.

use std::ops::Range;

/// Whether a run measured all of a table's rows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    Whole,
    Part,
}

pub struct Page(pub String);

impl Page {
    /// The cells of a table, its headings first.
    pub fn rows(&self, name: &str) -> Vec<Vec<&str>> {
        self.find(name).map(|place| rows(&self.0[place])).unwrap_or_default()
    }

    /// Replaces a table, or for a part of one the rows that have the same first two cells.
    pub fn put(&mut self, name: &str, table: &str, extent: Extent) -> Result<(), String> {
        let place = self.find(name).ok_or_else(|| format!("the page has no `<!-- table {name} -->`"))?;
        let mut lines: Vec<_> = self.0[place.clone()].lines().collect();
        if extent == Extent::Whole || lines.is_empty() {
            lines = table.lines().collect();
        } else if lines.first().copied() != table.lines().next() {
            return Err(format!("the page's table `{name}` has other columns, so only a whole run replaces it"));
        } else {
            for new in table.lines().skip(2) {
                match lines.iter_mut().skip(2).find(|old| cells(old).get(..2) == cells(new).get(..2)) {
                    Some(old) => *old = new,
                    None => lines.push(new),
                }
            }
        }
        let text = lines.join("\n") + "\n";
        self.0.replace_range(place, &text);
        Ok(())
    }

    fn find(&self, name: &str) -> Option<Range<usize>> {
        let marker = format!("<!-- table {name} -->\n");
        let start = self.0.find(&marker)? + marker.len();
        Some(start..start + self.0[start..].find("<!-- end -->")?)
    }
}

pub fn rows(table: &str) -> Vec<Vec<&str>> {
    table.lines().filter(|line| !line.starts_with("|-")).map(cells).collect()
}

fn cells(line: &str) -> Vec<&str> {
    line.trim_matches('|').split(" | ").map(str::trim).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_part_keeps_the_other_rows() {
        let table = |rows| format!("| Load | Shards | Ratio |\n|---|--:|--:|\n{rows}");
        let text = |rows| format!("Before\n<!-- table t -->\n{}<!-- end -->\nAfter\n", table(rows));
        let mut page = Page(text("| GET | 1 | 2 |\n| GET | 2 | 3 |\n"));
        page.put("t", &table("| GET | 2 | 4 |\n| SET | 1 | 5 |\n"), Extent::Part).unwrap();
        assert_eq!(page.0, text("| GET | 1 | 2 |\n| GET | 2 | 4 |\n| SET | 1 | 5 |\n"));
        assert!(page.put("t", "| Other |\n", Extent::Part).is_err());
        assert!(page.put("missing", &table(""), Extent::Whole).is_err());
        page.put("t", &table("| SET | 1 | 6 |\n"), Extent::Whole).unwrap();
        assert_eq!(page.rows("t"), [["Load", "Shards", "Ratio"], ["SET", "1", "6"]]);
    }
}
