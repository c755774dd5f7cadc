//! The key table and the compact value types.

#![allow(unsafe_code)]
