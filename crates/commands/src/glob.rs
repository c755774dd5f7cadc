//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^a]` and `\` escapes.

/// Whether `pattern` matches all of `text`. It takes at most the product of their lengths in steps.
pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    // Most patterns begin with plain text.
    let is_plain = |byte: u8| !matches!(byte, b'*' | b'?' | b'[' | b'\\');
    let mut position = pattern.iter().zip(text).take_while(|&(&own, &other)| own == other && is_plain(own)).count();
    let mut rest = &pattern[position..];
    // Only the last star ever needs to take more text.
    let mut last_star: Option<(&[u8], usize)> = None;
    while position < text.len() {
        if let [b'*', after @ ..] = rest {
            if after.is_empty() {
                return true;
            }
            (rest, last_star) = (after, Some((after, position)));
        } else if let Some(after) = match_one(rest, text[position]) {
            (rest, position) = (after, position + 1);
        } else if let Some((after, taken_to)) = &mut last_star {
            *taken_to += 1;
            (rest, position) = (*after, *taken_to);
        } else {
            return false;
        }
    }
    rest.iter().all(|&byte| byte == b'*')
}

/// The pattern after its first item, if that item matches `byte`.
fn match_one(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    match pattern {
        [] => None,
        [b'?', rest @ ..] => Some(rest),
        [b'[', b'^', class @ ..] => match_class(class, byte, false),
        [b'[', class @ ..] => match_class(class, byte, true),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte).then_some(rest),
    }
}

fn match_class(mut class: &[u8], byte: u8, wanted: bool) -> Option<&[u8]> {
    let mut found = false;
    loop {
        let (low, high, rest) = match class {
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [b']', rest @ ..] | rest @ [] => return (found == wanted).then_some(rest),
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        found |= (*low..=*high).contains(&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn patterns_match_as_in_redis() {
        let cases = [
            ("h?llo", "hello", true),
            ("h*llo", "hllo", true),
            ("h[^e]llo", "hello", false),
            ("h[b-a]llo", "hallo", true),
            ("a\\*", "ab", false),
            ("a\\", "a\\", true),
            ("[abc", "b", true),
            ("*a*b", "xaybz", false),
        ];
        for (pattern, text, expected) in cases {
            assert_eq!(matches(pattern.as_bytes(), text.as_bytes()), expected, "{pattern} on {text}");
        }
    }

    #[test]
    fn many_stars_do_not_backtrack() {
        assert!(!matches(("a*".repeat(500) + "b").as_bytes(), &[b'a'; 5000]));
    }
}
