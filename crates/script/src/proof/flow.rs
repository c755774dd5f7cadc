//! What each register may hold at each instruction. Every function here gives `None` when the proof fails.

use std::collections::{BTreeMap, BTreeSet};

use hawker_commands::{CommandTable, Flags};

use super::bytecode::{Function, Instruction, Operation};
use super::calls;
use super::value::Value;

/// The proof is given up after so many register states, which bounds its time and memory.
const EFFORT_MAX: usize = 2_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Script,
    Library,
}

/// What closures assume of a local variable.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Capture {
    None,
    /// That it holds [`Value::Other`]. They may assign to it.
    Loose,
    /// That it keeps its value.
    Fixed,
}

#[derive(Clone, PartialEq)]
struct State<'a> {
    registers: Vec<(Value<'a>, Capture)>,
    /// The last call or `...` left any number of such values, from this register on.
    open: Option<(usize, Value<'a>)>,
}

impl<'a> State<'a> {
    fn get(&self, register: usize) -> Option<Value<'a>> {
        Some(self.registers.get(register)?.0).filter(|&value| value != Value::Mixed)
    }

    fn set(&mut self, register: usize, value: Value<'a>) -> Option<()> {
        match self.registers.get_mut(register)? {
            (held, Capture::None) => *held = value,
            (_, Capture::Loose) => value.escape()?,
            (_, Capture::Fixed) => return None,
        }
        Some(())
    }

    /// The values from `first` on: `count - 1` of them, or with a count of 0 all that are open.
    fn list(&mut self, first: usize, count: usize) -> Option<(Vec<Value<'a>>, Option<Value<'a>>)> {
        let open = if count == 0 { Some(self.open.take()?) } else { None };
        let end = open.map_or_else(|| first + count - 1, |(end, _)| end);
        Some(((first..end).map(|register| self.get(register)).collect::<Option<_>>()?, open.map(|(_, value)| value)))
    }

    fn escape_list(&mut self, first: usize, count: usize) -> Option<()> {
        self.list(first, count)?.0.into_iter().try_for_each(Value::escape)
    }

    /// Puts results from `first` on, counted as in [`State::list`]. A call overwrites the registers above them too.
    fn set_results(&mut self, first: usize, count: usize, value: Value<'a>) -> Option<()> {
        self.open = (count == 0).then_some((first, value));
        let end = first + count.saturating_sub(1);
        (first..self.registers.len()).try_for_each(|at| self.set(at, if at < end { value } else { Value::Other }))
    }

    /// Tells whether that changed anything.
    fn merge(&mut self, other: &State<'a>) -> bool {
        let mut has_changed = false;
        for (own, other) in self.registers.iter_mut().zip(&other.registers) {
            let merged = (own.0.or(other.0), own.1.max(other.1));
            has_changed |= std::mem::replace(own, merged) != merged;
        }
        // Open values are used by the very next instruction, which nothing jumps to.
        has_changed | (std::mem::replace(&mut self.open, other.open) != other.open)
    }
}

#[derive(Default)]
pub struct Findings {
    pub may_publish: bool,
    /// Where the dump has the lines of the `redis.call`s whose results are unused.
    pub unused_results: BTreeSet<usize>,
}

struct Prover<'t> {
    table: &'t CommandTable,
    form: Form,
    effort: usize,
    findings: Findings,
}

/// One function that is being followed.
struct Walk<'a, 'f> {
    function: &'f Function<'a>,
    upvalues: &'f [Value<'a>],
    /// It is a library's top level, whose variables outlive the calls of its functions.
    is_lasting: bool,
    /// What each child finds in its upvalues.
    captured: BTreeMap<usize, Vec<Value<'a>>>,
}

pub fn follow(main: &Function, form: Form, table: &CommandTable) -> Option<Findings> {
    let mut prover = Prover { table, form, effort: 0, findings: Findings::default() };
    prover.follow(main, &[], Value::Other, form == Form::Library)?;
    Some(prover.findings)
}

impl Prover<'_> {
    fn follow<'a>(
        &mut self,
        function: &Function<'a>,
        upvalues: &[Value<'a>],
        first_parameter: Value<'a>,
        is_lasting: bool,
    ) -> Option<()> {
        let mut walk = Walk { function, upvalues, is_lasting, captured: BTreeMap::new() };
        let mut entry = State { registers: vec![(Value::Other, Capture::None); function.registers], open: None };
        if function.parameters > 0 {
            entry.set(0, first_parameter)?;
        }
        let mut states = vec![None; function.code.len()];
        states[0] = Some(entry);
        let mut due = BTreeSet::from([0]);
        while let Some(here) = due.pop_first() {
            self.effort = Some(self.effort + function.registers).filter(|&effort| effort < EFFORT_MAX)?;
            let mut state = states[here].clone()?;
            for next in self.step(&mut walk, here, &mut state)?.into_iter().flatten() {
                let is_news = match states.get_mut(next)? {
                    Some(known) => known.merge(&state),
                    unknown => unknown.replace(state.clone()).is_none(),
                };
                due.extend(is_news.then_some(next));
            }
        }
        let child_of = |value: &Value| if let Value::Closure(child) = *value { Some(child) } else { None };
        let helpers: BTreeSet<_> = walk.captured.values().flatten().filter_map(child_of).collect();
        for (&child, upvalues) in &walk.captured {
            // A library's top level calls none of its functions, so only the server calls one that nobody captures.
            let first_parameter = if is_lasting && !helpers.contains(&child) { Value::Keys } else { Value::Other };
            self.follow(&function.children[child], upvalues, first_parameter, false)?;
        }
        Some(())
    }

    /// Applies one instruction, and gives those that may come next.
    fn step<'a>(&mut self, walk: &mut Walk<'a, '_>, here: usize, state: &mut State<'a>) -> Option<[Option<usize>; 2]> {
        let instruction = walk.function.code[here];
        let (a, b, c) = instruction.operands();
        let constant = |index: usize| walk.function.constants[index].map_or(Value::Scalar, Value::Text);
        let operand = |state: &State<'a>, index: usize| {
            if index > 0xff { Some(constant(index & 0xff)) } else { state.get(index) }
        };
        let (go_to, next_or) = (|next| Some([Some(next), None]), |other| Some([Some(here + 1), Some(other)]));
        match instruction.operation() {
            Operation::Move => state.set(a, state.get(b)?)?,
            Operation::LoadConstant => state.set(a, constant(instruction.wide()))?,
            Operation::LoadBoolean => return state.set(a, Value::Scalar).and(go_to(here + 1 + usize::from(c != 0))),
            Operation::LoadNil => (a..=b).try_for_each(|register| state.set(register, Value::Other))?,
            Operation::GetUpvalue => state.set(a, walk.upvalues[b])?,
            Operation::SetUpvalue => (walk.upvalues[b] == Value::Other).then_some(state.get(a)?)?.escape()?,
            Operation::GetGlobal => state.set(a, self.global(constant(instruction.wide()))?)?,
            Operation::SetGlobal => return None,
            Operation::GetTable => state.set(a, field(state.get(b)?, operand(state, c)?)?)?,
            Operation::SetTable => [a, b, c].into_iter().try_for_each(|index| operand(state, index)?.escape())?,
            Operation::NewTable => state.set(a, Value::Other)?,
            Operation::Method => {
                [b, c].into_iter().try_for_each(|index| operand(state, index)?.escape())?;
                state.set(a, Value::Other).and(state.set(a + 1, Value::Other))?;
            }
            Operation::Arithmetic => {
                [b, c].into_iter().try_for_each(|index| operand(state, index)?.escape())?;
                state.set(a, Value::Other)?;
            }
            Operation::Unary => state.get(b)?.escape().and(state.set(a, Value::Other))?,
            // A table's length calls no metamethod.
            Operation::Length => state.get(b).and(state.set(a, Value::Other))?,
            Operation::Concatenate => {
                state.escape_list(b, c - b + 2)?;
                (b..=c).chain([a]).try_for_each(|register| state.set(register, Value::Other))?;
            }
            Operation::Jump => return go_to(instruction.target(here)),
            Operation::Compare => {
                return [b, c].into_iter().try_for_each(|index| operand(state, index)?.escape()).and(next_or(here + 2));
            }
            Operation::Test => return state.get(a).and(next_or(here + 2)),
            Operation::TestSet => {
                // A is assigned on one path only, and `Mixed` may stand in it before.
                let value = state.get(b)?.or(state.registers[a].0);
                return state.set(a, value).and(next_or(here + 2));
            }
            Operation::Call | Operation::TailCall => self.call(walk, here, instruction, state)?,
            Operation::Return => return state.escape_list(a, b).and(Some([None, None])),
            Operation::ForPrepare => {
                state.escape_list(a, 4)?;
                (a..a + 4).try_for_each(|register| state.set(register, Value::Other))?;
                return go_to(instruction.target(here));
            }
            Operation::ForLoop => return state.set(a + 3, Value::Other).and(next_or(instruction.target(here))),
            Operation::IteratorLoop => {
                let is_over_keys = (state.get(a)?, state.get(a + 1)?) == (Value::NextKey, Value::Keys);
                if !is_over_keys {
                    (!walk.is_lasting).then_some(())?;
                    state.escape_list(a, 4)?;
                }
                state.set_results(a + 2, c + 2, Value::Other)?;
                if is_over_keys && c >= 2 {
                    state.set(a + 4, Value::Key)?;
                }
                return next_or(here + 2);
            }
            Operation::SetList => {
                state.escape_list(a + 1, if b == 0 { 0 } else { b + 1 })?;
                // A long list keeps its position in a word of its own.
                return go_to(here + 1 + usize::from(c == 0));
            }
            Operation::Close => state.registers[a..].iter_mut().for_each(|register| register.1 = Capture::None),
            Operation::Closure => return go_to(walk.close_over(here, state)?),
            Operation::Vararg if b == 0 => state.open = Some((a, Value::Other)),
            Operation::Vararg => (a..a + b - 1).try_for_each(|register| state.set(register, Value::Other))?,
        }
        go_to(here + 1)
    }

    fn global<'a>(&self, name: Value) -> Option<Value<'a>> {
        let Value::Text(name) = name else { return None };
        Some(match name {
            b"redis" | b"server" => Value::Api,
            b"KEYS" if self.form == Form::Script => Value::Keys,
            b"unpack" => Value::Unpack,
            b"pairs" | b"ipairs" => Value::Pairs,
            b"_G" | b"load" | b"loadstring" | b"getfenv" | b"setfenv" | b"debug" => return None,
            _ => Value::Other,
        })
    }

    fn call<'a>(&mut self, walk: &Walk, here: usize, instruction: Instruction, state: &mut State<'a>) -> Option<()> {
        let (a, b, c) = instruction.operands();
        let (callee, (arguments, rest)) = (state.get(a)?, state.list(a + 1, b)?);
        let takes_keys = matches!(callee, Value::Unpack | Value::Pairs) && arguments.first() == Some(&Value::Keys);
        arguments.iter().skip(takes_keys.into()).try_for_each(|argument| argument.escape())?;
        match callee {
            _ if walk.is_lasting && callee != Value::Register => return None,
            Value::Call => {
                let row = calls::confined(self.table, &arguments, rest)?;
                self.findings.may_publish |= row.flags.contains(Flags::MAY_REPLICATE);
                if c == 1 {
                    self.findings.unused_results.insert(walk.function.lines_offset + 4 * here);
                }
            }
            Value::Unpack if takes_keys => return state.set_results(a, c, Value::Key),
            // Its second result is `KEYS` itself, so the results must land in registers, as those of a `for` do.
            Value::Pairs if takes_keys => {
                (c == 4).then_some(())?;
                return state
                    .set_results(a, c, Value::Other)
                    .and(state.set(a, Value::NextKey))
                    .and(state.set(a + 1, Value::Keys));
            }
            _ => callee.escape()?,
        }
        state.set_results(a, c, Value::Other)
    }
}

fn field<'a>(table: Value<'a>, key: Value<'a>) -> Option<Value<'a>> {
    key.escape()?;
    match (table, key) {
        (Value::Keys, _) => Some(Value::Key),
        (Value::Api, Value::Text(b"call" | b"pcall")) => Some(Value::Call),
        (Value::Api, Value::Text(b"register_function")) => Some(Value::Register),
        (Value::Api, Value::Text(_)) => Some(Value::Other),
        _ => table.escape().map(|()| Value::Other),
    }
}

impl<'a> Walk<'a, '_> {
    /// Makes a closure, whose upvalues the next instructions name, and gives the instruction after those.
    fn close_over(&mut self, here: usize, state: &mut State<'a>) -> Option<usize> {
        let instruction = self.function.code[here];
        let (child, end) = (instruction.wide(), here + 1 + self.function.children[instruction.wide()].upvalues);
        state.set(instruction.operands().0, Value::Closure(child))?;
        let mut upvalues = Vec::new();
        for source in &self.function.code[here + 1..end] {
            let index = source.operands().1;
            upvalues.push(match source.operation() {
                Operation::GetUpvalue => self.upvalues[index],
                _ => self.capture(index, state)?,
            });
        }
        // States only widen, so the last visit sees the most.
        self.captured.insert(child, upvalues);
        Some(end)
    }

    fn capture(&self, register: usize, state: &mut State<'a>) -> Option<Value<'a>> {
        let (value, held) = (state.get(register)?, &mut state.registers[register]);
        *held = match value {
            Value::Other if self.is_lasting => return None,
            // On another path a closure relies on the value, which this one could change.
            Value::Other if held.1 == Capture::Fixed => return None,
            // Counters and flags are assigned to, and nothing is lost by forgetting them.
            Value::Other | Value::Scalar | Value::Closure(_) if !self.is_lasting => (Value::Other, Capture::Loose),
            _ => (value, Capture::Fixed),
        };
        Some(held.0)
    }
}
