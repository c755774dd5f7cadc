//! Whether one `redis.call` names only declared keys.

use hawker_commands::{Begin, CommandSpec, CommandTable, Find, KeyFlags};

use super::value::Value;

/// The command, if its keys are sure to be among `KEYS`. `rest` stands for any number of further words.
pub fn confined<'t>(table: &'t CommandTable, words: &[Value], rest: Option<Value>) -> Option<&'t CommandSpec> {
    let text = |index| if let Some(Value::Text(text)) = words.get(index) { Some(*text) } else { None };
    let mut row = table.by_name(text(0)?)?;
    if !row.subcommands.is_empty() {
        row = table.by_full_name(&[text(0)?, b"|", text(1)?].concat())?;
    }
    if !row.is_data() || !row.touches_only_specified_keys() {
        return None;
    }
    for spec in row.key_specs.iter().filter(|spec| !spec.flags.contains(KeyFlags::NOT_KEY)) {
        let (Begin::Index(first), Find::Range { last, step, limit: 0 }) = (spec.begin, spec.find) else { return None };
        let end = match (usize::try_from(last), rest) {
            (Ok(last), _) => first + last + 1,
            (Err(_), None) => (words.len() + 1).saturating_add_signed(last),
            (Err(_), Some(_)) => words.len().max(first) + step,
        };
        let word = |index| words.get(index).copied().or(rest);
        if (first..end).step_by(step).filter_map(word).any(|word| word != Value::Key) {
            return None;
        }
    }
    Some(row)
}
