//! `cjson`: its table, and the functions that change its settings.

use super::json_decode::decode;
use super::json_encode::encode;
use crate::lua::{Kind, Native, Outcome, Raise, Return, Stack};
use crate::session::{JsonSettings, Switch};

const FUNCTIONS: &[(&str, Native)] = &[
    ("encode", encode),
    ("decode", decode),
    ("new", |stack| {
        push(stack);
        Ok(Return::Values(1))
    }),
    ("encode_max_depth", |stack| {
        configure(stack, 1, |stack, json| count(stack, 1, &mut json.encode_depth, 1, i32::MAX))
    }),
    ("decode_max_depth", |stack| {
        configure(stack, 1, |stack, json| count(stack, 1, &mut json.decode_depth, 1, i32::MAX))
    }),
    ("encode_number_precision", |stack| configure(stack, 1, |stack, json| count(stack, 1, &mut json.precision, 1, 14))),
    ("encode_keep_buffer", |stack| configure(stack, 1, |stack, json| switch(stack, &mut json.keeps_buffer, 2))),
    ("encode_invalid_numbers", |stack| configure(stack, 1, |stack, json| switch(stack, &mut json.encodes_invalid, 3))),
    ("decode_invalid_numbers", |stack| configure(stack, 1, |stack, json| switch(stack, &mut json.decodes_invalid, 2))),
    ("decode_array_with_array_mt", |stack| configure(stack, 1, |stack, json| switch(stack, &mut json.marks_arrays, 2))),
    ("encode_sparse_array", |stack| {
        configure(stack, 3, |stack, json| {
            switch(stack, &mut json.converts_sparse, 2)?;
            count(stack, 2, &mut json.sparse_ratio, 0, i32::MAX)?;
            count(stack, 3, &mut json.sparse_safe, 0, i32::MAX)
        })
    }),
];

pub fn push(stack: &Stack) {
    let table = stack.push_table(0);
    stack.add_functions(table, FUNCTIONS);
    stack.push_null();
    stack.set_field(table, "null");
    for (name, text) in [("_NAME", "cjson"), ("_VERSION", "2.1.0")] {
        stack.push_bytes(text);
        stack.set_field(table, name);
    }
}

/// Sets what is given of so many settings, and returns them all.
fn configure(stack: &mut Stack, settings: i32, apply: fn(&Stack, &mut JsonSettings) -> Result<(), Raise>) -> Outcome {
    if stack.argument_count() > settings {
        return Err(Raise::Argument(settings + 1, "found too many arguments".into()));
    }
    stack.with_session(|stack, session| apply(stack, &mut session.json))?;
    Ok(Return::Values(settings))
}

fn count(stack: &Stack, place: i32, setting: &mut usize, least: i32, most: i32) -> Result<(), Raise> {
    if let Some(value) = if place > stack.argument_count() { None } else { stack.optional_number_argument(place)? } {
        if !(least.into()..=most.into()).contains(&(value as i64)) {
            return Err(Raise::Argument(1, format!("expected integer between {least} and {most}")));
        }
        *setting = value as usize;
    }
    stack.push_number(*setting as f64);
    Ok(())
}

/// `choices` is 3 where "null" is one.
fn switch(stack: &Stack, setting: &mut Switch, choices: usize) -> Result<(), Raise> {
    match stack.kind(1) {
        Kind::Absent | Kind::Nil => {}
        Kind::Boolean => *setting = if stack.is_true(1) { Switch::On } else { Switch::Off },
        _ => {
            let (word, options) =
                (stack.string_argument(1)?, [("off", Switch::Off), ("on", Switch::On), ("null", Switch::Null)]);
            let invalid = || Raise::Argument(1, format!("invalid option '{}'", String::from_utf8_lossy(word)));
            *setting = options[..choices].iter().find(|(name, _)| name.as_bytes() == word).ok_or_else(invalid)?.1;
        }
    }
    if *setting == Switch::Null {
        stack.push_bytes("null")
    } else {
        stack.push_boolean(*setting == Switch::On)
    }
    Ok(())
}
