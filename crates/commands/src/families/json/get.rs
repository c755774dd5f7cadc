//! Giving values out.

use std::collections::BTreeSet;

use hawker_collections::json::{self, Value};
use smallvec::SmallVec;

use super::output::{self, Format, Layout, Printer};
use super::path::{Budget, Matches, Path};
use super::{path_at, read, utf8};
use crate::JsonError;
use crate::prelude::*;

struct Request<'a> {
    paths: SmallVec<[Path<'a>; 2]>,
    layout: Layout<'a>,
    format: Format,
}

impl<'a> Request<'a> {
    #[inline]
    fn parse(mut words: Words<'a>, protocol: Protocol) -> CommandResult<Request<'a>> {
        let mut request = Request { paths: SmallVec::new(), layout: Layout::default(), format: Format::Json };
        while let Some(word) = words.next() {
            let mut value = || words.next().ok_or(CommandError::Arity("json.get")).and_then(utf8).map(str::as_bytes);
            if is(word, "indent") {
                request.layout.indent = value()?;
            } else if is(word, "newline") {
                request.layout.newline = value()?;
            } else if is(word, "space") {
                request.layout.space = value()?;
            } else if is(word, "format") {
                if protocol == Protocol::Resp2 && request.paths.is_empty() {
                    return Err(JsonError::FormatInResp2.into());
                }
                let format = Format::parse(value()?, b"STRING")?;
                request.format = if protocol == Protocol::Resp3 { format } else { Format::Json };
            } else if !is(word, "noescape") {
                request.paths.push(Path::new(utf8(word)?));
            }
        }
        if request.paths.is_empty() {
            request.paths.push(Path::new("."));
        }
        Ok(request)
    }
}

/// A legacy path gives its first match, and a JSONPath an array of all.
#[inline]
fn reply_text(reply: &mut Reply, matches: &Matches, is_legacy: bool, layout: Layout) -> CommandResult {
    let single = is_legacy.then(|| matches.first().ok_or(JsonError::NoPath)).transpose()?;
    if layout == Layout::default() {
        return match single {
            Some(single) => {
                output::compact(reply, single.value);
                Ok(())
            }
            None => output::compact_array(reply, matches),
        };
    }
    let mut printer = Printer::new(layout);
    match single {
        Some(single) => printer.value(single.value)?,
        None => printer.array(matches)?,
    }
    reply.bulk(&printer.out);
    Ok(())
}

/// An object with a member for each path. As in Redis, one that makes no sense is left out.
fn reply_by_path(reply: &mut Reply, root: Value, request: &Request) -> CommandResult {
    let are_legacy = request.paths.iter().all(|path| path.is_legacy);
    let (mut budget, mut seen) = (Budget::for_document(root), BTreeSet::new());
    let paths = request.paths.iter().filter(|path| seen.insert(path.text));
    let queries = paths.filter_map(|path| Some((json::label(&json::escape(path.text)), path.parse().ok()?)));
    let mut printer = Printer::new(request.layout);
    printer.children(*b"{}", queries, |printer, query| {
        let matches = query.select(root, &mut budget)?;
        if are_legacy {
            printer.value(matches.first().ok_or(JsonError::NoPath)?.value)
        } else {
            printer.array(&matches)
        }
    })?;
    reply.bulk(&printer.out);
    Ok(())
}

/// An array of matches for each path.
fn reply_expanded(reply: &mut Reply, root: Value, request: &Request) -> CommandResult {
    let (mut budget, start) = (Budget::for_document(root), reply.mark());
    reply.array(request.paths.len());
    for path in &request.paths {
        let matches = path.parse().map_or(Ok(Matches::new()), |query| query.select(root, &mut budget))?;
        output::check_size(reply.written_since(start) + output::text_len(&matches))?;
        reply.array(matches.len());
        for it in matches {
            output::formatted(reply, it.value, request.format, request.layout)?;
            output::check_size(reply.written_since(start))?;
        }
    }
    Ok(())
}

pub fn get(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let request = Request::parse(Words::from(args, 2), reply.protocol())?;
    let Some(root) = read(db, args.at(1))? else {
        reply.null();
        return Ok(());
    };
    match request.paths[..] {
        _ if request.format != Format::Json => reply_expanded(reply, root, &request),
        [path] => reply_text(reply, &path.select(root)?, path.is_legacy, request.layout),
        _ => reply_by_path(reply, root, &request),
    }
}

/// A key of another type, a path that makes no sense and a legacy path with no match all give null.
pub fn mget(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (path, keys) = (path_at(args, args.len() - 1)?, args.slice(1..args.len() - 1));
    let query = path.parse().ok();
    reply.array(keys.len());
    for key in keys {
        let found = read(db, key).ok().flatten().zip(query.as_ref());
        let matches = found.map(|(root, query)| query.select(root, &mut Budget::for_document(root))).transpose()?;
        match matches.filter(|matches| !(path.is_legacy && matches.is_empty())) {
            Some(matches) => reply_text(reply, &matches, path.is_legacy, Layout::default())?,
            None => reply.null(),
        }
    }
    Ok(())
}

pub fn resp(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let path = path_at(args, 2)?;
    match read(db, args.at(1))?.map(|root| path.select(root)).transpose()? {
        None => reply.null(),
        Some(matches) if path.is_legacy => output::nested(reply, matches.first().ok_or(JsonError::NoPath)?.value),
        Some(matches) => {
            output::check_size(output::text_len(&matches))?;
            reply.array(matches.len());
            matches.iter().for_each(|it| output::nested(reply, it.value));
        }
    }
    Ok(())
}
