//! The `scope` shell.

fn main() {}
