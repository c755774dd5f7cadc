//! Markup, into which text gets only escaped.

#[derive(Default)]
pub struct Html(String);

pub fn text(text: impl ToString) -> Html {
    Html(text.to_string().replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;"))
}

impl Html {
    pub fn into_string(self) -> String {
        self.0
    }
}

impl FromIterator<Html> for Html {
    fn from_iter<I: IntoIterator<Item = Html>>(parts: I) -> Html {
        Html(parts.into_iter().map(|part| part.0).collect())
    }
}

/// `tag` may have attributes after its name.
pub fn element(tag: &'static str, content: impl IntoIterator<Item = Html>) -> Html {
    element_with(tag, &[], content)
}

/// The same, with attributes whose values are text.
pub fn element_with(
    tag: &'static str,
    attributes: &[(&'static str, &str)],
    content: impl IntoIterator<Item = Html>,
) -> Html {
    let attributes: String = attributes.iter().map(|(name, value)| format!(" {name}=\"{}\"", text(value).0)).collect();
    let end = match tag.split(' ').next().unwrap_or(tag) {
        "input" => String::new(),
        name => format!("</{name}>"),
    };
    Html(format!("<{tag}{attributes}>{}{end}", Html::from_iter(content).0))
}

pub fn note(words: impl ToString) -> Html {
    element("p class=note", [text(words)])
}

/// A part of the page that the script replaces as a whole.
pub fn section(id: &str, title: &str, content: impl IntoIterator<Item = Html>) -> Html {
    let heading = (!title.is_empty()).then(|| element("h2", [text(title)]));
    element_with("section", &[("id", id)], heading.into_iter().chain(content))
}

/// On a narrow screen each row is a card, whose cells show their headings themselves.
pub fn table(headings: &[&str], rows: impl IntoIterator<Item = Vec<Html>>, if_empty: &str) -> Html {
    let cell = |(cell, heading): (Html, &&str)| element_with("td", &[("data-label", heading)], [cell]);
    let rows: Vec<_> = rows.into_iter().map(|cells| element("tr", cells.into_iter().zip(headings).map(cell))).collect();
    if rows.is_empty() {
        return note(if_empty);
    }
    let head = element("tr", headings.iter().map(|heading| element("th", [text(heading)])));
    element("table", [element("thead", [head]), element("tbody", rows)])
}

/// Each with its name, its value and a remark.
pub fn tiles(tiles: impl IntoIterator<Item = (&'static str, String, String)>) -> Html {
    let tile = |(name, value, remark)| {
        element("div", [element("dt", [text(name)]), element("dd", [text(value), element("small", [text(remark)])])])
    };
    element("dl class=tiles", tiles.into_iter().map(tile))
}

/// Each with its name and its value.
pub fn facts(facts: impl IntoIterator<Item = (String, String)>) -> Html {
    let fact = |(name, value)| [element("dt", [text(name)]), element("dd", [text(value)])];
    element("dl class=facts", facts.into_iter().flat_map(fact))
}
