//! Reading the bytecode that this build's own Lua 5.1 has dumped.

const HEADER_BYTES: usize = 12;

/// The operations, in the order of their codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[rustfmt::skip]
pub enum Operation {
    Move, LoadConstant, LoadBoolean, LoadNil, GetUpvalue, GetGlobal, GetTable, SetGlobal, SetUpvalue, SetTable,
    NewTable, Method, Arithmetic, Unary, Length, Concatenate, Jump, Compare, Test, TestSet, Call, TailCall, Return,
    ForLoop, ForPrepare, IteratorLoop, SetList, Close, Closure, Vararg,
}

#[derive(Clone, Copy)]
pub struct Instruction(u32);

impl Instruction {
    pub fn operation(self) -> Operation {
        use Operation::*;
        #[rustfmt::skip]
        const BY_CODE: [Operation; 38] = [
            Move, LoadConstant, LoadBoolean, LoadNil, GetUpvalue, GetGlobal, GetTable, SetGlobal, SetUpvalue, SetTable,
            NewTable, Method, Arithmetic, Arithmetic, Arithmetic, Arithmetic, Arithmetic, Arithmetic, Unary, Unary,
            Length, Concatenate, Jump, Compare, Compare, Compare, Test, TestSet, Call, TailCall, Return, ForLoop,
            ForPrepare, IteratorLoop, SetList, Close, Closure, Vararg,
        ];
        BY_CODE[self.0 as usize & 0x3f]
    }

    /// The operands A, B and C.
    pub fn operands(self) -> (usize, usize, usize) {
        let bits = self.0 as usize;
        (bits >> 6 & 0xff, bits >> 23, bits >> 14 & 0x1ff)
    }

    /// B and C as one number.
    pub fn wide(self) -> usize {
        self.0 as usize >> 14
    }

    /// Where a jump at `here` leads.
    pub fn target(self, here: usize) -> usize {
        here + 1 + self.wide() - 0x1ffff
    }
}

pub struct Function<'a> {
    pub upvalues: usize,
    pub parameters: usize,
    pub registers: usize,
    pub code: Vec<Instruction>,
    /// The strings among the constants.
    pub constants: Vec<Option<&'a [u8]>>,
    pub children: Vec<Function<'a>>,
    /// Where the dump has the line of each instruction, in four bytes.
    pub lines_offset: usize,
}

pub fn read(dump: &[u8]) -> Function<'_> {
    Reader { dump, offset: HEADER_BYTES }.function()
}

struct Reader<'a> {
    dump: &'a [u8],
    offset: usize,
}

impl<'a> Reader<'a> {
    fn take<const N: usize>(&mut self) -> [u8; N] {
        self.offset += N;
        self.dump[self.offset - N..self.offset].try_into().expect("the slice has N bytes")
    }

    fn string(&mut self) -> &'a [u8] {
        let len = usize::from_ne_bytes(self.take());
        self.offset += len;
        // The length counts a closing zero.
        &self.dump[self.offset - len..][..len.saturating_sub(1)]
    }

    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..u32::from_ne_bytes(self.take())).map(|_| item(self)).collect()
    }

    fn constant(&mut self) -> Option<&'a [u8]> {
        match self.take() {
            [4] => return Some(self.string()),
            [3] => self.offset += size_of::<f64>(),
            [1] => self.offset += 1,
            _ => {}
        }
        None
    }

    fn function(&mut self) -> Function<'a> {
        let (_source, _first_and_last_line) = (self.string(), self.take::<8>());
        let [upvalues, parameters, _is_vararg, registers] = self.take().map(usize::from);
        let code = self.list(|reader| Instruction(u32::from_ne_bytes(reader.take())));
        let (constants, children) = (self.list(Self::constant), self.list(Self::function));
        let lines_offset = self.offset + 4;
        let _lines = self.list(Self::take::<4>);
        let _locals = self.list(|reader| (reader.string(), reader.take::<8>()));
        let _upvalue_names = self.list(Self::string);
        Function { upvalues, parameters, registers, code, constants, children, lines_offset }
    }
}
