//! COMMAND and the HELP subcommands, all read from the command table.

use hawker_commands::prelude::*;
use hawker_commands::{Argument, ArgumentKind, Begin, CommandSpec, CommandTable, Find, Handler, KeyPositions, glob};

use super::spec::ServerCommand;
use crate::state::core_state::StepCall;

const QUERY: Flags = flags!(Flags: LOADING | STALE);

pub(crate) const COMMANDS: &[ServerCommand] = &[
    ServerCommand::anywhere("command", -1, QUERY, info).docs("2.8.13", "", "Describes all commands."),
    ServerCommand::anywhere("command|count", 2, QUERY, count).docs("2.8.13", "", "Counts the commands."),
    ServerCommand::anywhere("command|info", -2, QUERY, info).docs(
        "2.8.13",
        "[command-name [command-name ...]]",
        "Gives the arity, flags and key positions of commands.",
    ),
    ServerCommand::anywhere("command|docs", -2, QUERY, docs).docs(
        "7.0.0",
        "[command-name [command-name ...]]",
        "Gives the summary and arguments of commands.",
    ),
    ServerCommand::anywhere("command|list", -2, QUERY, list).docs(
        "7.0.0",
        "[FILTERBY <MODULE module-name|ACLCAT category|PATTERN pattern:pattern>]",
        "Lists the names of commands.",
    ),
    ServerCommand::anywhere("command|getkeys", -3, QUERY, getkeys::<false>).docs(
        "2.8.13",
        "command [arg [arg ...]]",
        "Finds the keys in a command.",
    ),
    ServerCommand::anywhere("command|getkeysandflags", -3, QUERY, getkeys::<true>).docs(
        "7.0.0",
        "command [arg [arg ...]]",
        "Finds the keys in a command, and what it does with each.",
    ),
    ServerCommand::of(Command::help("command|help")),
];

pub(crate) fn help(call: &mut StepCall, args: Args, reply: &mut Reply) -> CommandResult {
    let table = call.core.table;
    let parent = table.by_name(args.at(0)).expect("the command was found by this name");
    reply.array(1 + 2 * parent.subcommands.len());
    reply.status(&format!("{} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:", parent.name.to_uppercase()));
    let mut rows: Vec<_> = parent.subcommands.iter().map(|&id| &table[id]).collect();
    rows.sort_by_key(|row| row.name.ends_with("|help"));
    for row in rows {
        reply.status(row.usage()[parent.name.len() + 1..].trim_end());
        reply.status(&format!("    {}", row.summary));
    }
    Ok(())
}

fn top_level(table: &CommandTable) -> impl Iterator<Item = &CommandSpec> {
    table.rows().iter().filter(|row| !row.name.contains('|') && !row.called.is_empty())
}

fn count(call: &mut StepCall, _: Args, reply: &mut Reply) -> CommandResult {
    reply.integer(top_level(call.core.table).count());
    Ok(())
}

/// The commands named after the subcommand, or all if none is.
fn named<'a>(table: &'a CommandTable, args: Args) -> Vec<Option<&'a CommandSpec>> {
    if args.len() > 2 {
        args.iter().skip(2).map(|name| table.by_full_name(name)).collect()
    } else {
        top_level(table).map(Some).collect()
    }
}

fn info(call: &mut StepCall, args: Args, reply: &mut Reply) -> CommandResult {
    let rows = named(call.core.table, args);
    reply.array(rows.len());
    for row in rows {
        match row {
            Some(row) => write_info(call.core.table, row, reply),
            None => reply.null(),
        }
    }
    Ok(())
}

fn write_names(names: impl Iterator<Item = String>, reply: &mut Reply) {
    let names: Vec<_> = names.collect();
    reply.set(names.len());
    names.iter().for_each(|name| reply.status(name));
}

fn write_key_flags(flags: KeyFlags, reply: &mut Reply) {
    write_names(
        flags.iter_names().map(|(name, _)| if name.len() == 2 { name.into() } else { name.to_lowercase() }),
        reply,
    );
}

/// The first key, last key and step that clients older than key specifications go by, and whether they tell all.
fn key_range(specs: &[KeySpec]) -> ([isize; 3], bool) {
    let (mut range, mut is_whole) = ([0; 3], true);
    for spec in specs {
        let (Begin::Index(first), Find::Range { last, step, limit: 0 }) = (spec.begin, spec.find) else {
            is_whole = false;
            continue;
        };
        let (first, step) = (first as isize, step as isize);
        let last = if last < 0 { last } else { first + last };
        if range == [0; 3] {
            range = [first, last, step];
        } else if step == 1 && first == range[1] + 1 {
            range[1] = last;
        } else {
            is_whole = false;
        }
        is_whole &= !spec.flags.contains(KeyFlags::INCOMPLETE);
    }
    (range, is_whole)
}

fn write_info(table: &CommandTable, row: &CommandSpec, reply: &mut Reply) {
    let (range, is_whole) = key_range(row.key_specs);
    let flags =
        (row.flags - Flags::MAY_REPLICATE - Flags::ALLOW_BUSY).iter_names().map(|(name, _)| name.to_lowercase());
    let later_flags = [("movablekeys", !is_whole), ("allow_busy", row.flags.contains(Flags::ALLOW_BUSY))];
    reply.array(10);
    reply.bulk(row.name.as_bytes());
    reply.integer(row.arity);
    write_names(flags.chain(later_flags.into_iter().filter(|(_, is_set)| *is_set).map(|(name, _)| name.into())), reply);
    range.into_iter().for_each(|number| reply.integer(number));
    write_names(row.categories.iter_names().map(|(name, _)| format!("@{}", name.to_lowercase())), reply);
    write_names(row.tips().iter().map(|&tip| tip.into()), reply);
    reply.set(row.key_specs.len());
    row.key_specs.iter().for_each(|spec| write_key_spec(spec, reply));
    if row.subcommands.is_empty() {
        reply.set(0)
    } else {
        reply.array(row.subcommands.len())
    }
    row.subcommands.iter().for_each(|&id| write_info(table, &table[id], reply));
}

fn write_key_spec(spec: &KeySpec, reply: &mut Reply) {
    reply.map(3);
    reply.bulk(b"flags");
    write_key_flags(spec.flags, reply);
    let mut write = |heading: &str, kind: &str, keyword: Option<&str>, numbers: &[(&str, isize)]| {
        reply.field(heading).map(2);
        ["type", kind, "spec"].iter().for_each(|word| reply.bulk(word.as_bytes()));
        reply.map(numbers.len() + usize::from(keyword.is_some()));
        keyword
            .iter()
            .flat_map(|keyword| ["keyword".into(), keyword.to_uppercase()])
            .for_each(|word| reply.bulk(word.as_bytes()));
        for &(name, number) in numbers {
            reply.field(name).integer(number);
        }
    };
    match spec.begin {
        Begin::Index(index) => write("begin_search", "index", None, &[("index", index as isize)]),
        Begin::Keyword { keyword, from } => {
            write("begin_search", "keyword", Some(keyword), &[("startfrom", from as isize)])
        }
        Begin::Unknown => write("begin_search", "unknown", None, &[]),
    }
    match spec.find {
        _ if spec.begin == Begin::Unknown => write("find_keys", "unknown", None, &[]),
        Find::Range { last, step, limit } => {
            write(
                "find_keys",
                "range",
                None,
                &[("lastkey", last), ("keystep", step as isize), ("limit", limit as isize)],
            );
        }
        Find::Counted { step } => {
            write("find_keys", "keynum", None, &[("keynumidx", 0), ("firstkey", 1), ("keystep", step as isize)])
        }
    }
}

fn docs(call: &mut StepCall, args: Args, reply: &mut Reply) -> CommandResult {
    write_docs(call.core.table, &named(call.core.table, args).into_iter().flatten().collect::<Vec<_>>(), reply);
    Ok(())
}

fn write_docs(table: &CommandTable, rows: &[&CommandSpec], reply: &mut Reply) {
    reply.map(rows.len());
    for row in rows {
        let arguments = Argument::parse_all(row.syntax);
        reply.bulk(row.name.as_bytes());
        reply.map(3 + usize::from(!arguments.is_empty()) + usize::from(!row.subcommands.is_empty()));
        ["summary", row.summary, "since", row.since, "group", row.group]
            .iter()
            .for_each(|word| reply.bulk(word.as_bytes()));
        write_arguments(&arguments, &mut (0..row.key_specs.len()), reply);
        if !row.subcommands.is_empty() {
            reply.bulk(b"subcommands");
            write_docs(table, &row.subcommands.iter().map(|&id| &table[id]).collect::<Vec<_>>(), reply);
        }
    }
}

/// Writes one entry of a map, unless there are no arguments. Keys take the `specs` in turn.
fn write_arguments(arguments: &[Argument], specs: &mut std::ops::Range<usize>, reply: &mut Reply) {
    if arguments.is_empty() {
        return;
    }
    reply.field("arguments").array(arguments.len());
    for argument in arguments {
        let members = argument.kind.members();
        let mut texts = vec![("name", argument.name.as_str()), ("type", argument.kind.name())];
        texts.extend(members.is_empty().then_some(("display_text", argument.name.as_str())));
        texts.extend(argument.token.map(|token| ("token", token)));
        let spec = (argument.kind == ArgumentKind::Key).then(|| specs.next().unwrap_or(specs.end.saturating_sub(1)));
        let flags = [
            ("optional", argument.optional),
            ("multiple", argument.multiple),
            ("multiple_token", argument.multiple_token),
        ];
        let has_flags = flags.iter().any(|(_, is_set)| *is_set);
        reply.map(
            texts.len()
                + [spec.is_some(), has_flags, !members.is_empty()].into_iter().filter(|&is_there| is_there).count(),
        );
        texts.into_iter().flat_map(<[&str; 2]>::from).for_each(|word| reply.bulk(word.as_bytes()));
        if let Some(spec) = spec {
            reply.field("key_spec_index").integer(spec);
        }
        if has_flags {
            reply.bulk(b"flags");
            write_names(flags.into_iter().filter(|(_, is_set)| *is_set).map(|(name, _)| name.into()), reply);
        }
        write_arguments(members, specs, reply);
    }
}

fn list(call: &mut StepCall, args: Args, reply: &mut Reply) -> CommandResult {
    let mut rows: Vec<&CommandSpec> = call.core.table.rows().iter().collect();
    if args.len() > 2 {
        let (5, true) = (args.len(), is(args.at(2), "filterby")) else { return Err(CommandError::Syntax) };
        let value = args.at(4).to_ascii_lowercase();
        match &args.at(3).to_ascii_lowercase()[..] {
            b"module" => rows.retain(|row| Some(row.group) == super::modules::family_of(&value)),
            b"aclcat" => rows.retain(|row| row.categories.iter_names().any(|(name, _)| is(&value, name))),
            b"pattern" => rows.retain(|row| glob::matches(&value, row.name.as_bytes())),
            _ => return Err(CommandError::Syntax),
        }
    }
    reply.array(rows.len());
    rows.iter().for_each(|row| reply.bulk(row.name.as_bytes()));
    Ok(())
}

fn keys_of(table: &CommandTable, args: Args) -> CommandResult<KeyPositions> {
    let row = table.find(args).map_err(|_| CommandError::KeysOfUnknownCommand)?;
    if matches!(row.handler, Handler::Container)
        || row.key_specs.iter().all(|spec| spec.flags.contains(KeyFlags::NOT_KEY))
    {
        return Err(CommandError::KeysOfKeylessCommand);
    }
    row.check_arity(args).map_err(|_| CommandError::KeysOfWrongArity)?;
    let positions = row.key_positions(args);
    if positions.is_empty() && !row.flags.contains(Flags::NO_MANDATORY_KEYS) {
        Err(CommandError::KeysOfBadArguments)
    } else {
        Ok(positions)
    }
}

fn getkeys<const WITH_FLAGS: bool>(call: &mut StepCall, args: Args, reply: &mut Reply) -> CommandResult {
    let command = args.slice(2..);
    let positions = keys_of(call.core.table, command)?;
    reply.array(positions.len());
    for position in positions {
        if WITH_FLAGS {
            reply.array(2);
        }
        reply.bulk(command.at(position.index));
        if WITH_FLAGS {
            write_key_flags(position.flags, reply);
        }
    }
    Ok(())
}
