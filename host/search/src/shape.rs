//! Works out what a rule's directories look like.
//!
//! The path component renders the rule's layout with a mark for each value that is not known. An
//! action that computes with its values could do anything with a mark, so it is replaced by one that
//! stands for any text. The patterns may thus fit too much, and never too little.

use std::collections::BTreeSet;
use std::sync::Arc;

use chrono::Utc;
use pincer_sandbox::{Account, Moment, PathRenderer, PathSpec, RuleInfo, Sandbox, Source};
use pincer_spec::{Directory, Rule};

use crate::pattern::{Field, Pattern, Piece};
use crate::{Query, SearchError};

// Marks are from Unicode's private area, so they mean nothing to a template or a time layout.
const ANYTHING: char = '\u{F000}';
const CLUSTER: char = '\u{F001}';
const POD: char = '\u{F002}';
const CONTAINER: char = '\u{F003}';
const SOURCE_PATH: char = '\u{F004}';
const NAMESPACE: char = '\u{F005}';
/// Followed by one mark for each further part of a time.
const FIRST_TIME: u32 = 0xF100;

/// Whatever follows so many actions or pieces counts as any text. That bounds the work for a key.
const MOST_ACTIONS: usize = 16;
const MOST_PIECES: usize = 64;
const MOST_TIMES: i64 = 20_000;
const SECOND: i64 = 1_000_000_000;
const MINUTE: i64 = 60 * SECOND;
/// More than any zone is from UTC.
const DAY: i64 = 1440 * MINUTE;

const FIELDS: [&str; 8] = [
    ".Cluster",
    ".Namespace",
    ".Pod",
    ".Container",
    ".SourceType",
    ".SourcePath",
    ".SinkName",
    ".RuleName",
];

pub(crate) struct Shape {
    pub patterns: Vec<Pattern>,
    /// Whether directories hold the namespace and the names of the sink and the rule.
    pub is_exclusive: bool,
}

struct Survey<'a> {
    sandbox: &'a Sandbox,
    account: &'a Account,
    rule: &'a Rule,
    query: &'a Query,
    /// What each mark of a time stands for.
    times: Vec<Piece>,
}

impl Shape {
    pub fn of(
        sandbox: &Sandbox,
        account: &Account,
        rule: &Rule,
        directory: &Directory,
        query: &Query,
    ) -> Result<Self, SearchError> {
        let mut survey = Survey {
            sandbox,
            account,
            rule,
            query,
            times: Vec::new(),
        };
        let (spec, is_exclusive) = match directory {
            Directory::Dated {
                root_path,
                time_layout,
            } => {
                let layout = time_layout
                    .as_deref()
                    .filter(|layout| !layout.is_empty())
                    .unwrap_or("2006-01");
                let action = format!("TimeLayout {}", serde_json::Value::from(layout));
                let time_layout = Some(survey.mark_time(&action)?);
                (
                    PathSpec::Dated {
                        root_path: root_path.clone(),
                        time_layout,
                    },
                    true,
                )
            }
            Directory::Template(template) => {
                let marked = survey.mark(template)?;
                let is_exclusive = ["{{.Namespace}}", "{{.SinkName}}", "{{.RuleName}}"]
                    .iter()
                    .all(|name| marked.contains(name));
                (PathSpec::Template(marked), is_exclusive)
            }
            Directory::Module(_) => (PathSpec::Template(format!("/{ANYTHING}")), false),
        };
        let mut renderer = survey.renderer(&spec)?;
        let mut patterns = Vec::<Pattern>::new();
        for (source_type, source) in survey.sources() {
            let pieces = survey.pieces(&survey.render(&mut renderer, &source, 0)?);
            if patterns.iter().all(|known| known.pieces != pieces) {
                patterns.push(Pattern {
                    source_type,
                    pieces,
                });
            }
        }
        Ok(Self {
            patterns,
            is_exclusive,
        })
    }

    pub fn names(&self, wanted: Field) -> bool {
        let mut pieces = self.patterns.iter().flat_map(|pattern| &pattern.pieces);
        pieces.any(|piece| matches!(piece, Piece::Value { field, .. } if *field == wanted))
    }
}

impl Survey<'_> {
    /// The template with nothing but text, marks and plain fields.
    fn mark(&mut self, template: &str) -> Result<String, SearchError> {
        // It may lead out of any directory before it.
        if template.contains("..") {
            return Ok(format!("/{ANYTHING}"));
        }
        let (mut marked, mut rest) = (String::new(), template);
        for count in 0.. {
            let Some((text, after)) = rest.split_once("{{") else {
                break;
            };
            let action = after
                .split_once("}}")
                .filter(|(action, _)| count < MOST_ACTIONS && stands_alone(action));
            let Some((action, after)) = action else {
                return Ok(format!("{marked}{}{ANYTHING}", text.trim_end()));
            };
            marked += text;
            marked += &match action.trim() {
                field if FIELDS.contains(&field) => format!("{{{{{field}}}}}"),
                action if is_time(action) => self.mark_time(action)?,
                _ => ANYTHING.into(),
            };
            rest = after;
        }
        Ok(marked + rest)
    }

    /// A mark for each part of the action's text, with the slashes between them.
    fn mark_time(&mut self, action: &str) -> Result<String, SearchError> {
        // The brackets keep slashes at either end from being cleaned away.
        let mut renderer = self.renderer(&PathSpec::Template(format!("/[{{{{{action}}}}}]")))?;
        let mut text_at = |time| {
            let text = self.render(&mut renderer, &Source::default(), time)?;
            Ok::<_, SearchError>(text.get(2..text.len() - 1).unwrap_or_default().to_owned())
        };
        let sample = text_at(0)?;
        let mut parts: Vec<_> = sample.split('/').map(|_| BTreeSet::new()).collect();
        if self.times.len() + parts.len() > MOST_PIECES {
            return Ok(ANYTHING.into());
        }
        // The agents' own zone is not known, and neither is its name or offset.
        let shows_unknown_zone =
            self.rule.sink.zone.is_none() && (action.contains("MST") || action.contains("07"));
        let step = if sample == text_at(MINUTE)? {
            15 * MINUTE
        } else {
            MINUTE
        };
        if let Some((first, last)) = self.directory_times().filter(|_| !shows_unknown_zone)
            && sample == text_at(SECOND * 3 / 2)?
            && last / step - first / step < MOST_TIMES
        {
            for time in (first / step - 1..=last / step).map(|steps| steps.saturating_mul(step)) {
                for (texts, text) in parts.iter_mut().zip(text_at(time)?.split('/')) {
                    texts.insert(text.to_owned());
                }
            }
        }
        let mark = |(texts, sample): (BTreeSet<_>, &str)| {
            let mark = char::from_u32(FIRST_TIME + self.times.len() as u32).unwrap_or(ANYTHING);
            self.times
                .push(Piece::Time((!texts.is_empty()).then(|| Arc::new(texts))));
            if sample == "." {
                sample.into()
            } else {
                mark.to_string()
            }
        };
        Ok(parts
            .into_iter()
            .zip(sample.split('/'))
            .map(mark)
            .collect::<Vec<String>>()
            .join("/"))
    }

    /// The span in which wanted objects start, if the query limits it.
    fn directory_times(&self) -> Option<(i64, i64)> {
        let first = self
            .query
            .since?
            .checked_sub(self.query.lookback?.as_nanos().try_into().ok()?)?;
        let last = self.query.until.or(Utc::now().timestamp_nanos_opt())?;
        let margin = if self.rule.sink.zone.is_some() {
            0
        } else {
            DAY
        };
        Some((first.checked_sub(margin)?, last.checked_add(margin)?))
    }

    /// One source of each kind that the rule may read. They differ in which values are empty.
    fn sources(&self) -> Vec<(&'static str, Source)> {
        let (selector, cluster) = (&self.rule.selector, self.query.cluster.as_deref());
        let mut kinds = Vec::new();
        if selector.reads_pods() {
            kinds.extend([
                ("stdstream", true, String::new()),
                ("emptydir", true, SOURCE_PATH.into()),
            ]);
        }
        let name = cluster.unwrap_or_default();
        let reads_node = !selector.reads_pods()
            || selector
                .node_files(name)
                .chain(selector.journal_units(name))
                .next()
                .is_some();
        if reads_node && self.query.pod.is_none() {
            kinds.extend([
                ("journald", false, SOURCE_PATH.into()),
                ("nodefile", false, format!("/{ANYTHING}")),
            ]);
        }
        let mut sources = Vec::new();
        for (source_type, is_pods, source_path) in kinds {
            let of_pod = |text: String| if is_pods { text } else { String::new() };
            // An agent may have no name for its cluster.
            for has_cluster in [true, false]
                .into_iter()
                .filter(|has| cluster.is_none_or(|name| *has != name.is_empty()))
            {
                let source = pincer_spec::Source {
                    cluster: if has_cluster {
                        CLUSTER.into()
                    } else {
                        String::new()
                    },
                    namespace: of_pod(selector.namespace().map_or(NAMESPACE.into(), Into::into)),
                    pod: of_pod(POD.into()),
                    container: of_pod(CONTAINER.into()),
                    source_path: source_path.clone(),
                    ..Default::default()
                };
                let group = self.rule.group_source(&source).into_owned();
                let source = Source {
                    source_type: if group == source {
                        source_type
                    } else {
                        "stdstream"
                    }
                    .into(),
                    cluster: group.cluster,
                    namespace: group.namespace,
                    pod: group.pod,
                    container: group.container,
                    source_path: group.source_path,
                    ..Source::default()
                };
                sources.push((source_type, source));
            }
        }
        sources
    }

    fn pieces(&self, directory: &str) -> Vec<Piece> {
        let value = |field, wanted: Option<&str>| {
            let start = wanted.map_or("", |name| name.strip_suffix('*').unwrap_or(name));
            Piece::Value {
                field,
                start: start.into(),
                is_exact: wanted == Some(start),
            }
        };
        let mut pieces = Vec::new();
        for character in directory.chars().skip(1).chain(['/']) {
            let time = u32::from(character)
                .checked_sub(FIRST_TIME)
                .and_then(|index| self.times.get(index as usize));
            let piece = match (character, time, pieces.last_mut()) {
                ('/', ..) => Piece::Slash,
                (ANYTHING, ..) => Piece::Anything,
                (CLUSTER, ..) => value(Field::Cluster, self.query.cluster.as_deref()),
                (NAMESPACE, ..) => value(Field::Namespace, self.query.namespace.as_deref()),
                (POD, ..) => value(Field::Pod, self.query.pod.as_deref()),
                (CONTAINER, ..) => value(Field::Container, None),
                (SOURCE_PATH, ..) => value(Field::SourcePath, None),
                (_, Some(time), _) => time.clone(),
                (_, _, Some(Piece::Text(text))) => {
                    text.push(character);
                    continue;
                }
                _ => Piece::Text(character.into()),
            };
            pieces.push(piece);
        }
        if pieces.len() > MOST_PIECES {
            pieces.splice(MOST_PIECES.., [Piece::Anything, Piece::Slash]);
        }
        // The root has no part for a slash to follow.
        pieces.retain(|_| directory != "/");
        pieces
    }

    fn renderer(&self, spec: &PathSpec) -> Result<PathRenderer, SearchError> {
        self.sandbox
            .path(self.account, spec)
            .map_err(|error| unusable(&error))
    }

    fn render(
        &self,
        renderer: &mut PathRenderer,
        source: &Source,
        unix_nanos: i64,
    ) -> Result<String, SearchError> {
        let of_source = pincer_spec::Source {
            namespace: source.namespace.clone(),
            ..Default::default()
        };
        let rule = RuleInfo {
            namespace: self.rule.namespace_for(&of_source).into(),
            sink: self.rule.sink.name.clone(),
            name: self.rule.name.clone(),
        };
        let time = pincer_export::zoned(unix_nanos, self.rule.sink.zone.or("UTC".parse().ok()));
        let time = Moment {
            unix_nanos,
            offset_seconds: time.offset_seconds,
            zone: time.zone,
            abbreviation: time.abbreviation,
        };
        pincer_sandbox::block_on(renderer.directory(&rule, source, &time))
            .map_err(|error| unusable(&error))
    }
}

fn unusable(error: &dyn std::error::Error) -> SearchError {
    SearchError::Rule(format!("the rule's path cannot be worked out: {error}"))
}

/// Whether the action surely ends where it seems to, and leaves the text around it as it is.
fn stands_alone(action: &str) -> bool {
    const KEYWORDS: [&str; 6] = ["if", "with", "range", "define", "block", "template"];
    !action.starts_with('-')
        && !action.ends_with('-')
        && !action.contains(['$', '`', '\'', '\\', '*'])
        && action.matches('"').count().is_multiple_of(2)
        && !KEYWORDS
            .iter()
            .any(|keyword| action.trim_start().starts_with(keyword))
}

fn is_time(action: &str) -> bool {
    let layout = ["TimeLayout ", ".TimeFormat ", ".TimeInput.Format "]
        .iter()
        .find_map(|start| action.strip_prefix(start));
    let inside = layout.and_then(|layout| layout.trim_start().strip_prefix('"')?.strip_suffix('"'));
    inside.is_some_and(|text| !text.contains('"'))
}
