//! Tests of the real binary, over real sockets. `docs/testing.md` says what each module checks.

mod scenarios;
