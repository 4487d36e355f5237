//! How rules and sources are named in metrics and in the agent's log.

use std::fmt;

use pincer_spec::{Rule, Source};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RuleName {
    pub namespace: String,
    pub sink: String,
    pub rule: String,
}

impl RuleName {
    pub fn of(rule: &Rule) -> Self {
        Self {
            namespace: rule.sink.namespace.clone(),
            sink: rule.sink.name.clone(),
            rule: rule.name.clone(),
        }
    }
}

impl fmt::Display for RuleName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}/{}/{}",
            self.namespace,
            self.sink,
            self.rule.escape_debug()
        )
    }
}

/// Names a place in a log line.
pub trait Describe {
    fn describe(&self) -> String;
}

impl Describe for str {
    fn describe(&self) -> String {
        self.to_owned()
    }
}

impl Describe for Source {
    fn describe(&self) -> String {
        let parts = [
            &self.namespace,
            &self.pod,
            &self.container,
            &self.source_path,
        ];
        let parts: Vec<_> = parts
            .iter()
            .filter(|part| !part.is_empty())
            .map(|part| part.escape_debug().to_string())
            .collect();
        if parts.is_empty() {
            self.source_type.as_str().to_owned()
        } else {
            parts.join("/")
        }
    }
}
