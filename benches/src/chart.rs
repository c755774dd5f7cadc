//! Draws the page's ratios as bars on a logarithmic scale, so that a loss looks as large as an equal win.

use crate::page::Page;

/// The tables that are drawn, and their captions.
const PANELS: &[(&str, &str)] = &[
    ("loads", "Requests per CPU-second"),
    ("values", "The same, with larger values"),
    ("access", "The same, with ACL rules or TLS"),
    ("flows", "Transactions, messages and large jobs per CPU-second"),
    ("spread", "The same, with a thread for each shard at all times"),
    ("queues", "Queues: jobs per CPU-second"),
    ("queue-latency", "Queues: p99 from push to delivery"),
    ("scripts", "Scripts: requests per CPU-second"),
    ("newcomer", "Plain redis-benchmark, no flags: requests per second"),
];
const WIDTH: f64 = 900.0;
const ROW_HEIGHT: f64 = 16.0;
const LABELS_END: f64 = 370.0;
/// Where a ratio of 1 is.
const PAR: f64 = 610.0;
const DOUBLING_WIDTH: f64 = 100.0;
const WIN: &str = "#2b6cb0";
const LOSS: &str = "#dd6b20";

pub fn draw(page: &Page) -> String {
    let legend = "Hawker against the better peer. Blue wins, orange loses, and the line spans the rounds.";
    let (mut shapes, mut y) = (vec![text(10.0, 20.0, "start", legend)], 30.0);
    for (name, caption) in PANELS {
        let rows = page.rows(name);
        let Some((headings, rows)) = rows.split_first() else { continue };
        let Some(column) = headings.iter().position(|&heading| heading == "Ratio") else { continue };
        y += 1.5 * ROW_HEIGHT;
        shapes.push(format!(r#"<g font-weight="bold">{}</g>"#, text(10.0, y, "start", caption)));
        for ratio in [0.25, 0.5, 1.0, 2.0, 4.0] {
            let (x, colour) = (x_of(ratio), if ratio == 1.0 { "#444" } else { "#ddd" });
            shapes.push(text(x, y, "middle", &format!("{ratio}×")));
            shapes.push(format!(
                r#"<path d="M{x} {}v{}" stroke="{colour}"/>"#,
                y + 4.0,
                ROW_HEIGHT * rows.len() as f64
            ));
        }
        for row in rows {
            y += ROW_HEIGHT;
            let Some(ratio) = row.get(column).and_then(|cell| parse(cell)) else { continue };
            let unit = headings[1].to_lowercase();
            let unit = if row[1] == "1" { unit.trim_end_matches('s') } else { &unit };
            shapes.push(text(LABELS_END, y, "end", &format!("{}; {} {unit}", row[0].replace('`', ""), row[1])));
            shapes.push(bar(y, ratio));
        }
    }
    let size = format!(r#"width="{WIDTH}" height="{}""#, y + ROW_HEIGHT);
    let start = format!(r#"<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">"#);
    format!("{start}\n<rect {size} fill=\"white\"/>\n{}\n</svg>\n", shapes.join("\n"))
}

/// The median, the least and the most.
fn parse(cell: &str) -> Option<[f64; 3]> {
    let numbers = cell.split(|c: char| c != '.' && !c.is_ascii_digit()).filter_map(|word| word.parse().ok());
    numbers.collect::<Vec<_>>().try_into().ok()
}

fn bar(y: f64, ratio: [f64; 3]) -> String {
    let ([x, least, most], colour) = (ratio.map(x_of), if ratio[0] < 1.0 { LOSS } else { WIN });
    format!(
        r##"<path d="M{PAR} {0}H{x}" stroke="{colour}" stroke-width="11"/><path d="M{least} {0}H{most}" stroke="#111"/>{1}"##,
        y - 4.0,
        text(WIDTH - 10.0, y, "end", &format!("{:.2}", ratio[0])),
    )
}

fn x_of(ratio: f64) -> f64 {
    (PAR + DOUBLING_WIDTH * ratio.log2().clamp(-2.3, 2.3)).round()
}

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    let words = words.replace('&', "&amp;").replace('<', "&lt;");
    format!(r#"<text x="{x}" y="{y}" text-anchor="{anchor}">{words}</text>"#)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loss_points_left_and_text_stays_text() {
        let table = "| Load | Shards | Ratio |\n|---|--:|--:|\n| <a> | 2 | **0.50** (0.25–1.00) |\n";
        let chart = draw(&Page(format!("<!-- table loads -->\n{table}<!-- end -->")));
        assert!(chart.contains(&format!(r#"H510" stroke="{LOSS}""#)), "{chart}");
        assert!(chart.contains(">&lt;a>; 2 shards<"), "{chart}");
    }
}
