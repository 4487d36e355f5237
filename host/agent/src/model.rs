//! The model test: the agent's real parts on one thread, with a simulated clock, real files, real
//! guests and a destination on loopback. After every step, an oracle that knows each record of each
//! log checks for each rule, to the byte:
//!
//! `bytes passed = delivered + waiting + filtered out + set aside + lost + before the rule's start`
//!
//! - `kubelet`, `rules` and `receiver` are the agent's surroundings.
//! - `process` is one run of the agent, and `spy` notes what its worker puts out.
//! - `account` is the equation for one rule in one log, and `oracle` holds the agent to all of them.
//! - `world` joins these. `random` plays random lives in it, and `cases` scripted ones.

mod account;
mod cases;
mod kubelet;
mod oracle;
mod process;
mod random;
mod receiver;
mod rules;
mod spy;
mod world;
