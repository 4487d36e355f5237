//! Reads back what a rule exported to S3 or a local folder, in time order and in bounded memory.
//!
//! This crate is an internal part of the `pincer` binary, and has no stable API.
//!
//! A [`Search`] either [streams](Search::stream) all of its lines, or gives one bounded
//! [page](Search::page) of them. Both sweep over the objects in the order of their earliest times,
//! one at a time: a line is final once the next object starts after it.
//!
//! - `shape` works out what the rule's directories look like, and `pattern` matches them.
//! - `catalog` lists them, and yields the objects whose `name`s overlap the query's times.
//! - `scan` reads an object's `lines` and runs them through the sandbox.
//! - `sorter` holds a stream's lines until they are final. `page` keeps only the first few.
//! - `meter` counts the work, and ends it when a page's budget is spent.
//!
//! Every call blocks and may run guests. Make it from a thread outside the runtime, with at least
//! 1 MiB of stack.

#![warn(missing_docs)]

mod catalog;
mod hit;
mod lines;
mod meter;
mod name;
mod page;
mod pattern;
mod scan;
mod search;
mod shape;
mod sorter;
#[cfg(test)]
mod tests;
mod token;

pub use hit::Hit;
pub use page::{Budget, Page};
pub use search::{Observer, Query, Report, Search, SearchError};
