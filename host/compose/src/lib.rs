//! Makes one self-contained component of a rule: the built-in filter, the rule's modules, its path
//! component and their configuration.
//! An internal part of the `pincer` binary, with no stable API.
//!
//! Each step is wrapped in a link, an instance of `builtin-filters/rule`, which calls the step and
//! then the next link. The first link's exports are the result's.
//!
//! ```text
//! exports ─ link ─────────── link ──────── link
//!           ├ built-in filter └ modules[0]  └ modules[1]
//!           └ path component
//! ```
//!
//! Nothing is run here, so a configuration that a component refuses shows only when the result is
//! used. Load the rule in the sandbox first to find out.

#![warn(missing_docs)]

mod chain;
mod constants;
mod imports;
mod part;
#[cfg(test)]
mod tests;
mod zone;

use chrono_tz::Tz;

/// All that goes into a compiled rule. It has no place for a destination's credentials.
#[derive(Clone, Copy)]
pub struct RuleParts<'a> {
    /// JSON for the built-in include and exclude filter.
    pub filter_config: &'a str,
    /// Run in order after the built-in filter.
    pub modules: &'a [Module<'a>],
    /// `None` for a rule that writes no objects.
    pub path: Option<PathPart<'a>>,
    /// The namespace that the rule's filter reads.
    pub namespace: &'a str,
    /// The sink's name.
    pub sink: &'a str,
    /// The rule's name.
    pub name: &'a str,
    /// The cluster's name.
    pub cluster: &'a str,
    /// The sink's zone. With `None`, `path` uses the offset of the time that it is given.
    pub zone: Option<Tz>,
}

/// One of a tenant's modules.
#[derive(Clone, Copy)]
pub struct Module<'a> {
    /// A component in binary form, not a core module.
    pub component: &'a [u8],
    /// JSON for its `configure`.
    pub config: &'a str,
}

/// What chooses an object's directory.
#[derive(Clone, Copy)]
pub enum PathPart<'a> {
    /// The built-in path component.
    Builtin {
        /// JSON for its `configure`.
        config: &'a str,
    },
    /// The rule's `pathModule`.
    Module(Module<'a>),
}

/// Why a rule cannot be compiled. `field` is a place in the rule, such as `modules[1]`.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages describe the variants")]
pub enum ComposeError {
    #[error("{field} is not a valid component ({cause}): build it with `pincer module build`")]
    NotAComponent { field: String, cause: String },
    #[error("{field} does not export {wanted}: build it against version 1 of `pincer:sink`")]
    MissingExport { field: String, wanted: String },
    #[error("{field} imports `{import}`, which nothing provides: a module may import only WASI")]
    UnknownImport { field: String, import: String },
    #[error("the rule's components do not fit ({0}): build its modules against Pincer's own WIT")]
    Mismatch(String),
}

impl ComposeError {
    fn mismatch(cause: impl std::fmt::Display) -> Self {
        Self::Mismatch(format!("{cause:#}").replace('\n', ": "))
    }
}

/// Compiles a rule. Equal parts give equal bytes.
///
/// The result exports `setup`, `filter`, `matches` and `rewritten`; `transform` if any module
/// does; and both `path`s if the rule has one. It imports what WASI its modules import.
pub fn compose(parts: &RuleParts<'_>) -> Result<Vec<u8>, ComposeError> {
    chain::build(parts)
}
