//! A queue's last hour, drawn in SVG.

use super::super::fields::{Fields, items, number};
use super::html::{Html, element, element_with, text};
use super::words::{count, duration, rate};

const HOUR_MS: f64 = 3_600_000.0;
/// A queue that has been known for less than an hour is drawn wider, but over no less than this.
const SPAN_MS_MIN: f64 = 300_000.0;

/// Unix times in milliseconds, each with a value.
type Line = Vec<(f64, f64)>;

/// The time, the backlog, and the jobs in and out.
fn history(queue: Fields) -> Vec<[f64; 4]> {
    let point = |point| [0, 1, 2, 3].map(|index| items(point).get(index).and_then(number).unwrap_or(0.0));
    items(queue.get("history")).iter().map(point).collect()
}

fn backlog(history: &[[f64; 4]]) -> Line {
    history.iter().map(|point| (point[0], point[1])).collect()
}

fn highest<'a>(lines: impl IntoIterator<Item = &'a Line>) -> f64 {
    lines.into_iter().flatten().map(|&(_, value)| value).fold(0.0, f64::max)
}

fn span_ms(history: &[[f64; 4]]) -> f64 {
    history.first().zip(history.last()).map_or(0.0, |(first, last)| last[0] - first[0]).clamp(SPAN_MS_MIN, HOUR_MS)
}

/// Each line has a class, and ends at the right edge.
fn draw(label: &str, span_ms: f64, lines: &[(&str, Line)]) -> Html {
    let top = highest(lines.iter().map(|(_, line)| line)).max(f64::MIN_POSITIVE);
    let shapes = lines.iter().filter(|(_, line)| !line.is_empty()).flat_map(|(class, line)| {
        let x = |ms: f64| 100.0 - 100.0 * (line[line.len() - 1].0 - ms) / span_ms;
        let points: String =
            line.iter().map(|&(ms, value)| format!("{:.1},{:.1} ", x(ms), 99.0 - 96.0 * value / top)).collect();
        let area = format!("{points}100,100 {:.1},100", x(line[0].0));
        [("polygon", area), ("polyline", points)]
            .map(|(tag, points)| element_with(tag, &[("class", class), ("points", &points)], []))
    });
    element_with("svg viewBox=\"0 0 100 100\" preserveAspectRatio=none role=img", &[("aria-label", label)], shapes)
}

pub fn small(queue: Fields) -> Html {
    let history = history(queue);
    let (line, span_ms) = (backlog(&history), span_ms(&history));
    let label = format!("Up to {} jobs in the last {}", count(highest([&line])), duration(span_ms));
    element_with("span class=spark", &[("title", &label)], [draw(&label, span_ms, &[("first", line)])])
}

/// The backlog, and the jobs in and out a second.
pub fn large(queue: Fields) -> Html {
    let history = history(queue);
    let span_ms = span_ms(&history);
    let rates = |column: usize| -> Line {
        let step = |pair: &[[f64; 4]]| {
            let per_second = (pair[1][column] - pair[0][column]) * 1000.0 / (pair[1][0] - pair[0][0]).max(1000.0);
            [(pair[0][0], per_second), (pair[1][0], per_second)]
        };
        history.windows(2).flat_map(step).collect()
    };
    let figure = |title: &str, caption: Vec<Html>, show: fn(f64) -> String, lines: &[(&str, Line)]| {
        let top = format!("up to {}", show(highest(lines.iter().map(|(_, line)| line))));
        let caption = element("figcaption", [element("span", caption), element("small", [text(top)])]);
        let axis = [format!("{} ago", duration(span_ms)), "now".into()].map(|label| element("small", [text(label)]));
        element("figure", [caption, draw(title, span_ms, lines), element("div class=axis", axis)])
    };
    let legend = vec![
        text("Jobs "),
        element("b class=first", [text("in")]),
        text(" and "),
        element("b class=second", [text("out")]),
        text(" a second"),
    ];
    element(
        "div class=columns",
        [
            figure("Jobs waiting", vec![text("Jobs waiting")], count, &[("first", backlog(&history))]),
            figure("Jobs in and out a second", legend, rate, &[("first", rates(2)), ("second", rates(3))]),
        ],
    )
}
