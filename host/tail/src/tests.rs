//! Tests through the public interface, on real files.

mod decoding;
mod discovery;
mod empty_files;
mod hints;
mod history;
mod identity;
mod journal;
mod left_out;
mod model;
mod plain;
mod rig;
mod rotation;
mod text;
mod traces;
mod unpacking;
