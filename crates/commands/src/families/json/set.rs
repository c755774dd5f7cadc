//! Setting, merging, removing and clearing values.

use std::collections::BTreeMap;

use hawker_collections::json::{self, Fate, Kind, Node, Parsed, Precision, Value};
use hawker_collections::{Entry, Json, Object};
use hawker_keyspace::KeyHandle;

use super::change::{Limits, Target, Targets, open};
use super::path::Path;
use super::route::Route;
use super::{new_value, path_at, utf8};
use crate::prelude::*;
use crate::{JsonError, keyword};

const PRECISIONS: &[(&str, Precision)] =
    &[("bf16", Precision::BF16), ("fp16", Precision::F16), ("fp32", Precision::F32), ("fp64", Precision::F64)];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Set,
    /// NX.
    OnlyAdd,
    /// XX.
    OnlyReplace,
    Merge,
    /// For a key that MSET has named before, so that a parent may have become an object by its turn.
    SetAgain,
}

/// Where a value goes in a document.
struct Placement {
    targets: Targets,
    /// If it is to be a new member, then its label, and the targets are the objects that get it.
    label: Option<Vec<u8>>,
    /// No more than this is added to the text.
    growth: usize,
}

impl Placement {
    /// There are no targets if nothing is to change.
    fn find(root: Value, path: Path, new: &Parsed, mode: Mode, limits: &mut Limits) -> CommandResult<Placement> {
        let (query, budget) = (path.parse()?, &mut limits.budget(root));
        if mode == Mode::OnlyAdd && !query.is_static() {
            return Err(JsonError::NotStatic.into());
        }
        let (matches, mut label, mut freed_bytes) = (query.select(root, budget)?, None, 0);
        let targets = match mode {
            Mode::OnlyAdd if !matches.is_empty() => Targets::default(),
            Mode::Merge if !matches.is_empty() => {
                matches.iter().skip(1).try_for_each(|_| budget.spend_on(new.node.value()))?;
                Targets::of(&matches, |_| true)
            }
            _ if !matches.is_empty() || mode == Mode::OnlyReplace => {
                let targets = Targets::of(&matches, |_| true).outermost();
                freed_bytes = targets.0.iter().map(|target| matches[target.place].value.text_len()).sum();
                targets
            }
            _ if !query.is_static() => return Err(JsonError::NotStatic.into()),
            _ => {
                label = Some(json::label(query.last_name().ok_or(JsonError::NoElement)?));
                Targets::of(&query.select_parents(root, budget)?, |parent| {
                    mode == Mode::SetAgain || parent.kind() == Kind::Object
                })
            }
        };
        let added_bytes = new.node.value().text_len() + label.as_ref().map_or(0, |label| label.len() + 1);
        if !targets.is_empty() {
            targets.check_depth(new.depth + usize::from(label.is_some()))?;
            limits.check_growth(root.text_len() - freed_bytes, added_bytes, targets.len())?;
        }
        Ok(Placement { growth: added_bytes * targets.len(), targets, label })
    }

    fn apply(&self, root: &mut Node, new: &Node, mode: Mode) {
        if self.targets.0.windows(2).any(|pair| pair[1].location.starts_with(&pair[0].location)) {
            return self.merge_in_turn(root, new);
        }
        self.targets.update(root, |_, node| match &self.label {
            Some(label) => node.push_member(label, new.clone()),
            None if mode == Mode::Merge => node.merge(new.value()),
            None => *node = new.clone(),
        });
    }

    /// Only a merge has targets inside each other. Each gets the patch in the order of the matches, if it is still there.
    #[cold]
    fn merge_in_turn(&self, root: &mut Node, patch: &Node) {
        let mut targets: Vec<_> = self.targets.0.iter().collect();
        targets.sort_unstable_by_key(|target| target.place);
        let routes: Vec<_> = targets.iter().map(|target| Route::to(root.value(), &target.location)).collect();
        for route in routes {
            let location = route.follow(root.value()).map(|(location, _)| location);
            root.update(location.as_slice(), &mut |_, node| {
                node.merge(patch.value());
                Fate::Keep
            });
        }
    }
}

#[inline]
fn root_of(entry: Option<&Entry>) -> CommandResult<Option<Value<'_>>> {
    let json = entry.map(|entry| entry.as_object().and_then(Json::of).ok_or(JsonError::WrongType)).transpose()?;
    Ok(json.map(|json| json.root.value()))
}

/// The key keeps its deadline. A large old document is freed on another thread.
#[inline]
fn put_root(mut handle: KeyHandle, key: &[u8], root: Node, event: &'static str) {
    handle.put(Entry::object(key, Json { root }, handle.deadline_ms()));
    handle.notify(EventClasses::MODULE, event);
}

/// Takes the word after FORMAT.
fn check_format(word: &[u8]) -> CommandResult {
    match word {
        b"JSON" | b"STRING" => Ok(()),
        b"BSON" => Err(JsonError::Bson.into()),
        _ => Err(JsonError::UnknownFormat.into()),
    }
}

#[inline]
fn store(db: &mut Context, args: Args, reply: &mut Reply, mode: Mode, precision: Option<Precision>) -> CommandResult {
    let (key, path, mut limits) = (args.at(1), path_at(args, 2)?, Limits::of(db));
    let event = if mode == Mode::Merge { "json.merge" } else { "json.set" };
    let handle = db.handle(key);
    let (root, new) = (root_of(handle.entry())?, new_value(args.at(3), precision)?);
    let is_stored = match (root, mode) {
        (None, Mode::OnlyReplace) => false,
        (None, _) if !path.is_root() => return Err(JsonError::NotAtRoot.into()),
        (Some(_), Mode::OnlyAdd) if path.is_root() => false,
        (Some(root), _) if mode == Mode::Merge || !path.is_root() => {
            let placement = Placement::find(root, path, &new, mode, &mut limits)?;
            if !placement.targets.is_empty() {
                let mut json = handle.edit::<Json>()?.expect("the key exists");
                placement.apply(&mut json.root, &new.node, mode);
                json.notify(EventClasses::MODULE, event);
            }
            !placement.targets.is_empty()
        }
        _ => {
            limits.check_len(new.node.value().text_len())?;
            put_root(handle, key, new.node.clone(), event);
            true
        }
    };
    // Only Redis 8.8 knows the options, and it would keep other digits.
    if is_stored && precision.is_some() {
        db.handle(key).log("JSON.SET", |effect| effect.word(path.text).word(new.node.value().to_text()));
    }
    if is_stored {
        reply.ok()
    } else {
        reply.null()
    }
    Ok(())
}

pub fn set(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (mut mode, mut precision, mut words) = (Mode::Set, None, Words::from(args, 4));
    while let Some(word) = words.next() {
        let mut value = || words.next().ok_or(CommandError::Arity("json.set"));
        if is(word, "format") {
            check_format(value()?)?;
        } else if is(word, "fpha") {
            precision = Some(keyword(value()?, PRECISIONS).map_err(|_| JsonError::UnknownPrecision)?);
        } else if mode == Mode::Set {
            mode = keyword(word, &[("nx", Mode::OnlyAdd), ("xx", Mode::OnlyReplace)])?;
        } else {
            return Err(CommandError::Syntax);
        }
    }
    store(db, args, reply, mode, precision)
}

pub fn merge(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let mut words = Words::from(args, 4);
    while words.accept("format") {
        check_format(words.next().ok_or(CommandError::Arity("json.merge"))?)?;
    }
    words.finish()?;
    store(db, args, reply, Mode::Merge, None)
}

/// As in Redis, every path is matched before anything changes, even where a key is named twice.
pub fn mset(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    if args.len() % 3 != 1 {
        return Err(CommandError::Arity("json.mset"));
    }
    let (mut limits, mut planned) = (Limits::of(db), Vec::new());
    // The most that each document's text can have come to.
    let mut text_lens = BTreeMap::new();
    for place in (1..args.len()).step_by(3) {
        let (key, path) = (args.at(place), Path::new(utf8(args.at(place + 1))?));
        let root = root_of(db.peek(key))?;
        let parent = (!path.is_root()).then(|| root.ok_or(JsonError::NotAtRoot)).transpose()?;
        let is_repeated = text_lens.contains_key(key);
        let mode = if is_repeated { Mode::SetAgain } else { Mode::Set };
        let mut place_in =
            |new: &Parsed| parent.map(|root| Placement::find(root, path, new, mode, &mut limits)).transpose();
        // A mistake in the path comes before one in the value.
        let new = new_value(args.at(place + 2), None)
            .or_else(|error| place_in(&Parsed { node: Node::default(), depth: 0 }).and(Err(error)))?;
        let placement = place_in(&new)?;
        let text_len = text_lens.entry(key).or_insert(root.map_or(0, Value::text_len));
        *text_len = placement.as_ref().map_or(new.node.value().text_len(), |placement| *text_len + placement.growth);
        if is_repeated || placement.is_none() {
            limits.check_len(*text_len)?;
        }
        let routes = parent.zip(placement.as_ref()).filter(|_| is_repeated).map(|(root, placement)| {
            placement.targets.0.iter().map(|target| Route::to(root, &target.location)).collect::<Vec<_>>()
        });
        planned.push((key, new.node, placement, routes));
    }
    for (key, new, placement, routes) in planned {
        let Some(mut placement) = placement else {
            put_root(db.handle(key), key, new, "json.mset");
            continue;
        };
        let mut json = open(db, key)?;
        if let Some(routes) = routes {
            let can_take = |value: &Value| match placement.label.as_deref() {
                Some([b'"', name @ .., b'"', b':']) => value.kind() == Kind::Object && value.member(name).is_none(),
                _ => true,
            };
            let found =
                routes.iter().filter_map(|route| route.follow(json.root.value())).filter(|(_, value)| can_take(value));
            placement.targets.0 = found.map(|(location, _)| Target { location, place: 0 }).collect();
            placement.targets.0.sort_by(|a, b| a.location.cmp(&b.location));
        }
        if !placement.targets.is_empty() {
            placement.apply(&mut json.root, &new, Mode::Set);
            json.notify(EventClasses::MODULE, "json.mset");
        }
    }
    reply.ok();
    Ok(())
}

/// As in Redis, the key goes too if its root is left empty.
pub fn del(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (key, path, limits) = (args.at(1), path_at(args, 2)?, Limits::of(db));
    let mut handle = db.handle(key);
    let Some(root) = root_of(handle.entry())? else {
        reply.integer(0);
        return Ok(());
    };
    let targets = Targets::of(&path.parse()?.select(root, &mut limits.budget(root))?, |_| true).outermost();
    let children_removed = targets.0.iter().filter(|target| target.location.len() == 1).count();
    if path.is_root() || (children_removed > 0 && children_removed == root.len()) {
        handle.remove();
        handle.notify(EventClasses::MODULE, "json.del");
        // Valkey would keep an empty root.
        handle.log("DEL", |effect| effect);
    } else if !targets.is_empty() {
        let mut json = handle.edit::<Json>()?.expect("the key exists");
        json.root.update(&targets.0, &mut |_, _| Fate::Remove);
        json.notify(EventClasses::MODULE, "json.del");
    }
    reply.integer(targets.len());
    Ok(())
}

pub fn clear(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    if args.len() > 3 {
        return Err(CommandError::Arity("json.clear"));
    }
    let (path, limits, mut json) = (path_at(args, 2)?, Limits::of(db), open(db, args.at(1))?);
    let root = json.root.value();
    let has_contents = |value: Value| value.number().map_or_else(|| !value.is_empty(), |number| number.as_f64() != 0.0);
    let targets = Targets::of(&path.parse()?.select(root, &mut limits.budget(root))?, has_contents).outermost();
    if !targets.is_empty() {
        targets.update(&mut json.root, |_, node| *node = Node::cleared(node.value().kind()));
        json.notify(EventClasses::MODULE, "json.clear");
    }
    reply.integer(targets.len());
    Ok(())
}
