//! From the spool to the destinations. An internal part of the `pincer` binary, with no stable API.
//!
//! Each export rule has a sender, whose queue says what goes next and when to try again. An attempt
//! sends one object, or the waiting lines of many sources, with a permit from the node's limiter.

mod attempt;
mod limiter;
mod lines;
mod merge;
mod objects;
mod progress;
mod queue;
mod sender;
mod senders;

pub use attempt::{DeliverySettings, Services};
pub use sender::{Finished, Sender};
pub use senders::Senders;
