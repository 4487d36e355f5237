//! Sinks and rules after validation: what the agent runs.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use chrono::{DateTime, Utc};
use chrono_tz::Tz;
use serde::{Deserialize, Serialize};

use crate::{
    DestinationRef, HttpApi, HttpDestination, Metadata, SERVICE_ANNOTATIONS, Secret, Selector,
    Source, resource,
};

/// A rule that passed validation, with what it needs of its sink.
#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub sink: SinkInfo,
    pub name: String,
    pub selector: Selector,
    pub include: Option<String>,
    pub exclude: Option<String>,
    pub modules: Vec<ModuleUse>,
    /// The name of a preset.
    pub multiline: Option<String>,
    /// `None` for a metric rule.
    pub export: Option<Export>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SinkInfo {
    pub namespace: String,
    pub name: String,
    /// Set for sinks from a cluster. Sinks from files are known by namespace and name.
    pub uid: Option<String>,
    pub created: Option<DateTime<Utc>>,
    /// `None` means the agent's own zone.
    pub zone: Option<Tz>,
    pub is_admin: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ModuleUse {
    pub module: ModuleRef,
    /// JSON for the module's `configure`; `{}` when the rule gives none.
    pub config: String,
}

#[derive(Clone, Debug, PartialEq)]
pub enum ModuleRef {
    /// A `LobsterModule` in the sink's namespace.
    Named(String),
    /// Already resolved against the manifest's folder.
    File(PathBuf),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Export {
    pub interval: Duration,
    pub format: Format,
    /// False when `format` is only the default, which a stream may replace with its own.
    pub is_format_given: bool,
    pub destination: Destination,
    /// Whose destination it is, once that has replaced the rule's reference.
    pub shared: Option<DestinationRef>,
    /// `None` for a rule that sends a pod's names and labels alone.
    pub metadata: Option<Metadata>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    #[default]
    Raw,
    Entry,
    Message,
    Json,
}

/// Whose lines share an object.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum GroupBy {
    #[default]
    Source,
    Namespace,
    Rule,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Compression {
    #[default]
    None,
    Gzip,
    Zstd,
}

#[derive(Clone, Debug, PartialEq)]
#[expect(clippy::large_enum_variant, reason = "a rule has only one")]
pub enum Destination {
    Bucket {
        store: Store,
        layout: Layout,
    },
    Kafka(Box<resource::Kafka>),
    Syslog(Box<resource::Syslog>),
    Elasticsearch(Box<resource::Elasticsearch>),
    CloudWatch(Box<resource::CloudWatch>),
    CloudLogging(Box<resource::CloudLogging>),
    Http(Box<HttpDestination>),
    /// Takes nothing until a [`SharedDestination`](crate::SharedDestination) has replaced it.
    Shared(DestinationRef),
}

/// Where a bucket's objects go.
#[derive(Clone, Debug, PartialEq)]
#[expect(clippy::large_enum_variant, reason = "a rule has only one")]
pub enum Store {
    S3(S3Store),
    Basic {
        endpoint: Secret,
        /// The name of a Secret whose `destination` replaces `endpoint`.
        secret_ref: Option<String>,
        tls: resource::Tls,
    },
    Local {
        root: PathBuf,
    },
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct S3Store {
    /// With a scheme. `None` means AWS itself.
    pub endpoint: Option<String>,
    pub bucket: String,
    pub region: Option<String>,
    pub access_key: Option<Secret>,
    pub secret_key: Option<Secret>,
    /// The name of a Secret whose keys replace the fields of the same names.
    pub secret_ref: Option<String>,
    pub tags: BTreeMap<String, String>,
    /// Whether to send `x-amz-checksum-*`. `None` means only to AWS itself.
    pub checksums: Option<bool>,
    pub session_token: Secret,
    pub role: Option<resource::Role>,
    pub tls: resource::Tls,
    /// The values of S3's headers.
    pub encryption: Option<String>,
    pub kms_key: Option<String>,
    pub storage_class: Option<String>,
    /// Whether the bucket's name goes in the host's.
    pub is_virtual_hosted: bool,
    /// Whether the store honours `If-None-Match`. `None` means unless it is Google's.
    pub conditional_writes: Option<bool>,
}

impl S3Store {
    pub fn login(&self) -> resource::Aws {
        resource::Aws {
            region: self.region.clone().unwrap_or_default(),
            access_key: self.access_key.clone().unwrap_or_default(),
            secret_key: self.secret_key.clone().unwrap_or_default(),
            session_token: self.session_token.clone(),
            role: self.role.clone(),
        }
    }
}

/// How a bucket's objects are named and packed.
#[derive(Clone, Debug, PartialEq)]
pub struct Layout {
    pub directory: Directory,
    pub encode_file_name: bool,
    pub compression: Compression,
    pub group_by: GroupBy,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Directory {
    /// Lobster's default form, with its two deprecated settings.
    Dated {
        root_path: Option<String>,
        time_layout: Option<String>,
    },
    Template(String),
    Module(ModuleUse),
}

impl Destination {
    /// The rule's field that holds this destination, such as `s3Bucket`.
    pub fn key(&self) -> &'static str {
        match self {
            Self::Bucket { store, .. } => match store {
                Store::S3(_) => "s3Bucket",
                Store::Basic { .. } => "basicBucket",
                Store::Local { .. } => "localDirectory",
            },
            Self::Kafka(_) => "kafka",
            Self::Syslog(_) => "syslog",
            Self::Elasticsearch(_) => "elasticsearch",
            Self::CloudWatch(_) => "cloudWatch",
            Self::CloudLogging(_) => "cloudLogging",
            Self::Http(config) => config.api.key(),
            Self::Shared(_) => "destinationRef",
        }
    }

    /// Whether it takes lines, not objects.
    pub fn is_stream(&self) -> bool {
        !matches!(self, Self::Bucket { .. })
    }

    pub fn group_by(&self) -> GroupBy {
        match self {
            Self::Bucket { layout, .. } => layout.group_by,
            _ => GroupBy::Source,
        }
    }

    /// Whether all lines go to one place, with nothing but their format to name their source.
    pub(crate) fn takes_bare_records(&self) -> bool {
        match self {
            Self::Http(config) => matches!(config.api, HttpApi::Records { .. }),
            other => matches!(other, Self::Kafka(_)),
        }
    }

    /// The fields of a stream that are templates for names, each with its text.
    pub fn name_templates(&self) -> Vec<(String, &str)> {
        match self {
            Self::Bucket { .. } | Self::Syslog(_) | Self::Shared(_) => Vec::new(),
            Self::Kafka(kafka) => (["topic", "key"].into_iter().zip(kafka.templates()))
                .filter_map(|(field, template)| Some((field.into(), template?)))
                .collect(),
            Self::Elasticsearch(cluster) => vec![("index".into(), &cluster.index)],
            Self::CloudWatch(service) => vec![
                ("logGroup".into(), &service.log_group),
                ("logStream".into(), &service.log_stream),
            ],
            Self::CloudLogging(service) => vec![("logName".into(), &service.log_name)],
            Self::Http(config) => config.api.name_templates(),
        }
    }
}

impl Rule {
    /// The namespace that it reads, as templates and metrics have it. For a rule that reads every
    /// one that is the source's, and its sink's if the source has none.
    pub fn namespace_for<'a>(&'a self, source: &'a Source) -> &'a str {
        let of_source = Some(&*source.namespace).filter(|name| !name.is_empty());
        (self.selector.namespace().or(of_source)).unwrap_or(&self.sink.namespace)
    }

    /// As [`Self::namespace_for`], where there is no source.
    pub fn home_namespace(&self) -> &str {
        self.selector.namespace().unwrap_or(&self.sink.namespace)
    }

    pub fn metadata(&self) -> Option<&Metadata> {
        self.export.as_ref()?.metadata.as_ref()
    }

    /// The source as its destination is to see it.
    pub fn shown_source<'a>(&self, source: &'a Source) -> Cow<'a, Source> {
        Metadata::apply(self.metadata(), source)
    }

    /// What stands for all the sources whose lines share an object with this one's.
    pub fn group_source<'a>(&self, source: &'a Source) -> Cow<'a, Source> {
        let namespace = match self
            .export
            .as_ref()
            .map(|export| export.destination.group_by())
        {
            None | Some(GroupBy::Source) => return Cow::Borrowed(source),
            Some(GroupBy::Namespace) => &source.namespace,
            Some(GroupBy::Rule) => self.selector.namespace().unwrap_or_default(),
        };
        Cow::Owned(Source {
            cluster: source.cluster.clone(),
            namespace: namespace.to_owned(),
            ..Source::default()
        })
    }

    /// Whether a pod's lines are better left until more than its name is known.
    pub fn waits_for_pod(&self) -> bool {
        self.selector.has_opt_out || self.metadata().is_some()
    }

    pub fn needs_namespace_labels(&self) -> bool {
        !self.selector.namespace_labels.is_empty()
            || (self.metadata()).is_some_and(|chosen| !chosen.namespace_labels.is_empty())
    }

    /// A shared destination is reached as its administrator would reach it.
    pub fn connects_as_admin(&self) -> bool {
        self.sink.is_admin || (self.export.as_ref()).is_some_and(|export| export.shared.is_some())
    }
}

impl Store {
    /// As [`Destination::secret_ref`].
    pub fn secret_ref(&self) -> Option<&str> {
        match self {
            Self::S3(store) => store.secret_ref.as_deref(),
            Self::Basic { secret_ref, .. } => secret_ref.as_deref(),
            Self::Local { .. } => None,
        }
    }
}

impl Export {
    /// The format, if the rule names one.
    pub fn given_format(&self) -> Option<Format> {
        self.is_format_given.then_some(self.format)
    }

    /// The rule's field that its destination comes from, with `inner` below it if it is its own.
    pub fn field(&self, inner: &str) -> String {
        match (&self.shared, inner) {
            (Some(_), _) => "destinationRef".to_owned(),
            (None, "") => self.destination.key().to_owned(),
            (None, _) => format!("{}.{inner}", self.destination.key()),
        }
    }

    /// For the destinations that name a service.
    pub(crate) fn add_service_annotations(&mut self) {
        if matches!(self.destination, Destination::Http(_))
            && !self.destination.takes_bare_records()
        {
            let keys = &mut self.metadata.get_or_insert_default().annotations;
            keys.push(format!("{SERVICE_ANNOTATIONS}service.*"));
        }
    }
}
