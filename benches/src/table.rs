//! Markdown tables, and how figures are written in them.

use std::fmt;

use crate::rounds::{Comparison, Figure, Spread};

/// Cells under their headings. The first two say which row it is.
#[derive(Default)]
pub struct Row(Vec<(String, String)>);

impl Row {
    pub fn new(heading: &str, title: &str) -> Self {
        Self::default().cell(heading, title)
    }

    pub fn cell(mut self, heading: &str, text: impl ToString) -> Self {
        self.0.push((heading.into(), text.to_string().replace('|', "\\|")));
        self
    }

    /// A column for each contender.
    pub fn spreads(self, figure: &Figure) -> Self {
        figure.spreads().fold(self, |row, (contender, figure)| row.cell(&contender.name, spread(figure)))
    }

    /// Each peer's median, then Hawker's.
    pub fn medians(self, comparison: &Comparison) -> Self {
        let peer =
            |row: Self, (name, median): &(String, Option<f64>)| row.cell(name, median.map(number).unwrap_or_default());
        comparison.peers.iter().fold(self, peer).cell("Hawker", number(comparison.hawker))
    }

    /// The medians and their ratio, which is bold where Hawker loses. The chart draws this column.
    pub fn ratio(self, comparison: &Comparison) -> Self {
        self.medians(comparison).cell("Ratio", ratio(comparison))
    }

    fn line(&self, part: impl Fn(&(String, String)) -> &str) -> String {
        format!("| {} |", self.0.iter().map(part).collect::<Vec<_>>().join(" | "))
    }
}

pub struct Table {
    /// As the page's marker has it.
    pub name: &'static str,
    rows: Vec<Row>,
}

impl Table {
    pub fn new(name: &'static str) -> Self {
        Self { name, rows: Vec::new() }
    }

    /// Also shows it as progress.
    pub fn push(&mut self, row: Row) {
        eprintln!("  {}", row.line(|(_, text)| text));
        self.rows.push(row);
    }
}

impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Some(first) = self.rows.first() else { return Ok(()) };
        writeln!(out, "{}\n|---|{}", first.line(|(heading, _)| heading), "--:|".repeat(first.0.len() - 1))?;
        self.rows.iter().try_for_each(|row| writeln!(out, "{}", row.line(|(_, text)| text)))
    }
}

/// The median and the range. A loss is bold.
pub fn ratio(comparison: &Comparison) -> String {
    let Spread { median, least, most } = comparison.ratio;
    let mark = if hundredths(median) < 1.0 { "**" } else { "" };
    format!("{mark}{median:.2}{mark} ({least:.2}–{most:.2})")
}

/// A win or a loss is judged by the figure as it is printed.
pub fn hundredths(value: f64) -> f64 {
    (value * 100.0).round() / 100.0
}

/// Three significant digits, with commas between the thousands.
pub fn number(value: f64) -> String {
    match value {
        _ if !value.is_finite() => String::new(),
        ..9.995 => format!("{value:.2}"),
        ..99.95 => format!("{value:.1}"),
        _ => {
            let unit = 10f64.powf((value.log10().floor() - 2.0).max(0.0));
            let mut text = format!("{:.0}", (value / unit).round() * unit);
            (1..text.len()).rev().skip(2).step_by(3).for_each(|at| text.insert(at, ','));
            text
        }
    }
}

/// The median, and the range if there were several rounds.
fn spread(Spread { median, least, most }: Spread) -> String {
    if least < most { format!("{} ({}–{})", number(median), number(least), number(most)) } else { number(median) }
}

#[cfg(test)]
mod tests {
    #[test]
    fn numbers_have_three_digits() {
        let texts = [0.5, 12.34, 99.96, 999.6, 12_345.0, 1_028_000.0, f64::NAN].map(super::number);
        assert_eq!(texts, ["0.50", "12.3", "100", "1,000", "12,300", "1,030,000", ""]);
    }
}
