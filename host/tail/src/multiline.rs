//! Decides which lines belong to one stack trace.

mod shapes;

use std::str::FromStr;

use serde::{Deserialize, Serialize};

use self::shapes::*;

/// A way to join lines into records. `docs/sources.md` gives each one's rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Multiline {
    Java,
    Python,
    Go,
    Indented,
    Dotnet,
    Node,
    /// The traces of every language above.
    Auto,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a multi-line preset; use auto, java, python, go, dotnet, node or indented")]
pub struct UnknownPreset(String);

impl FromStr for Multiline {
    type Err = UnknownPreset;

    fn from_str(name: &str) -> Result<Self, UnknownPreset> {
        match name.trim().to_ascii_lowercase().as_str() {
            "java" => Ok(Self::Java),
            "python" => Ok(Self::Python),
            "go" => Ok(Self::Go),
            "indented" => Ok(Self::Indented),
            "dotnet" => Ok(Self::Dotnet),
            "node" => Ok(Self::Node),
            "auto" => Ok(Self::Auto),
            _ => Err(UnknownPreset(name.chars().take(64).collect())),
        }
    }
}

/// What an open record is in the middle of.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Trace {
    Indented,
    /// One line, which may turn out to introduce a trace.
    Line,
    /// Blank or indented lines after a line with a level.
    Introduction,
    /// After the name of an exception whose frames follow it, as in Java, .NET and Node.js.
    Message,
    Frames,
    /// Node.js: the source line that an uncaught error starts with.
    Excerpt,
    /// Node.js: between an error's braces.
    Properties,
    Go,
    /// After `Traceback`, until the line that names the exception.
    PythonFrames,
    PythonGroup,
    /// After the exception, where a chained one may be announced.
    PythonRaised,
    /// After that announcement.
    PythonChained,
}

/// What a line is to the open record.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Step {
    /// It belongs, and so do the doubtful lines before it.
    Join(Trace),
    /// It belongs only if a later line does.
    Doubt(Trace),
}

impl Multiline {
    /// The record that `line` opens, or `None` if it stands alone. This depends on nothing before
    /// the line, which is why a reader can resume at the start of any record.
    pub(crate) fn open(self, line: &[u8]) -> Option<Trace> {
        match self {
            Self::Indented => Some(Trace::Indented),
            _ => match self.start(line) {
                Some(Step::Join(trace) | Step::Doubt(trace)) => Some(trace),
                None => (self.has_frames() || has_level(line)).then_some(Trace::Line),
            },
        }
    }

    /// What `line` is to a record that holds `record` so far. `None` if it is no part of it.
    pub(crate) fn follow(self, trace: Trace, record: &[u8], line: &[u8]) -> Option<Step> {
        use Step::{Doubt, Join};
        let text = line.trim_ascii();
        let is_indented = is_indented(line);
        match trace {
            Trace::Indented => is_indented.then_some(Join(trace)),
            Trace::Line | Trace::Introduction => self.frame(line).or_else(|| {
                let is_between = text.is_empty() || is_indented && self.has_frames();
                let step = self.start(line);
                let step = step.or(is_between.then_some(Doubt(Trace::Introduction)))?;
                (matches!(trace, Trace::Introduction) || has_level(record)).then_some(step)
            }),
            Trace::Message => self
                .frame(line)
                .or_else(|| self.start(line).is_none().then_some(Doubt(trace))),
            Trace::Frames if text.is_empty() => Some(Doubt(trace)),
            Trace::Frames if self.knows(Self::Node) && line.starts_with(b"Node.js v") => {
                Some(Join(trace))
            }
            Trace::Frames => self.frame(line),
            Trace::Excerpt => match self.start(line) {
                Some(Doubt(Trace::Message)) => Some(Doubt(Trace::Message)),
                Some(Join(Trace::Properties)) => Some(Join(Trace::Properties)),
                Some(_) => None,
                None => self.frame(line).or(Some(Doubt(trace))),
            },
            Trace::Properties if is_indented => Some(Join(trace)),
            Trace::Properties => (text == b"}").then_some(Join(Trace::Frames)),
            Trace::Go => (is_indented || continues_go(text)).then_some(Join(trace)),
            Trace::PythonFrames if is_indented => Some(Join(trace)),
            Trace::PythonFrames => Some(Join(Trace::PythonRaised)),
            _ if text.is_empty() => Some(Doubt(trace)),
            Trace::PythonGroup if is_indented && matches!(text, [b'|' | b'+', ..]) => {
                python_start(line).is_none().then_some(Join(trace))
            }
            Trace::PythonGroup | Trace::PythonRaised => {
                let links = ["During handling of the above", "The above exception was"];
                starts_with_any(text, &links).then_some(Join(Trace::PythonChained))
            }
            Trace::PythonChained => python_start(line).map(Join),
        }
    }

    fn knows(self, language: Self) -> bool {
        self == language || self == Self::Auto
    }

    /// Whether its traces have `at` lines. Those may follow a line of any shape.
    fn has_frames(self) -> bool {
        matches!(self, Self::Java | Self::Dotnet | Self::Node | Self::Auto)
    }

    /// The trace that starts with `line`.
    fn start(self, line: &[u8]) -> Option<Step> {
        if let Some(trace) = python_start(line).filter(|_| self.knows(Self::Python)) {
            Some(Step::Join(trace))
        } else if self.knows(Self::Go) && starts_go(line) {
            Some(Step::Join(Trace::Go))
        } else if self.has_frames() && names_exception(line) {
            Some(Step::Doubt(Trace::Message))
        } else if !self.knows(Self::Node) {
            None
        } else if is_error_without_frames(line) {
            Some(Step::Join(Trace::Properties))
        } else {
            is_script_location(line).then_some(Step::Doubt(Trace::Excerpt))
        }
    }

    /// Takes a frame, or a line that stands only among frames.
    fn frame(self, line: &[u8]) -> Option<Step> {
        let text = line.trim_ascii();
        let is_frame = is_indented(line) && starts_with_any(text, &["at ", "... "]);
        let is_cause = self.knows(Self::Java)
            && (starts_with_any(text, &["Caused by:", "Wrapped by:"])
                || is_indented(line) && text.starts_with(b"Suppressed:"))
            || self.knows(Self::Dotnet) && text.starts_with(b"---> ");
        let trace = if is_frame && self.knows(Self::Node) && text.ends_with(b" {") {
            Trace::Properties
        } else if is_frame && self.has_frames()
            || self.knows(Self::Dotnet) && text.starts_with(b"--- End of ")
        {
            Trace::Frames
        } else {
            is_cause.then_some(Trace::Message)?
        };
        Some(Step::Join(trace))
    }
}

fn python_start(line: &[u8]) -> Option<Trace> {
    if line.starts_with(b"Traceback (most recent call last):") {
        return Some(Trace::PythonFrames);
    }
    line.starts_with(b"  + Exception Group Traceback (most recent call last):")
        .then_some(Trace::PythonGroup)
}
