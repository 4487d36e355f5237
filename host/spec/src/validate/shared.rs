//! Checks a `LobsterDestination`.

use super::template::names_field;
use super::{Checker, names};
use crate::problem::has_errors;
use crate::resource::{DestinationRef, LobsterDestination, LobsterDestinationSpec};
use crate::{Destination, Directory, HttpApi, Policy, Problem, SharedDestination};

/// By an administrator's rights. Whoever loads it knows whether its namespace has them.
pub(crate) fn check_destination(
    written: &LobsterDestination,
) -> (Option<SharedDestination>, Vec<Problem>) {
    let (namespace, mut problems) = names::check_metadata(&written.metadata);
    let name = written.metadata.name.clone();
    let policy = Policy::default();
    let mut checker = Checker::new(&policy, None);
    let reference = DestinationRef { namespace, name };
    let shared = checker.within("spec", |this| this.shared(reference, &written.spec));
    problems.extend(checker.problems);
    (shared.filter(|_| !has_errors(&problems)), problems)
}

impl Checker<'_> {
    fn shared(
        &mut self,
        reference: DestinationRef,
        spec: &LobsterDestinationSpec,
    ) -> Option<SharedDestination> {
        let spec = &self.with_secret_in_block(spec);
        let namespaces = self.namespace_patterns("allowedNamespaces", &spec.allowed_namespaces);
        let namespace_labels =
            self.label_lists("allowedNamespaceLabels", &spec.allowed_namespace_labels);
        if spec.allowed_namespaces.is_empty() && spec.allowed_namespace_labels.is_empty() {
            let mend = "name some in `allowedNamespaces`, or give `allowedNamespaceLabels`";
            self.warning("", "no other namespace may use the destination", mend);
        }
        let format = self.format_name(&spec.format);
        let Some(destination) = self.destination(spec.blocks()) else {
            self.no_destination("there is no destination");
            return None;
        };
        if format.is_some() {
            self.merged_format(&destination, format);
        }
        self.within(destination.key(), |this| {
            this.separates_tenants(&destination)
        });
        Some(SharedDestination {
            reference,
            destination,
            format,
            namespaces,
            namespace_labels,
        })
    }

    /// Moves a `secretRef` that stands beside the destination into it.
    fn with_secret_in_block(&mut self, spec: &LobsterDestinationSpec) -> LobsterDestinationSpec {
        let mut spec = spec.clone();
        let Some(secret) = spec.secret_ref.take() else {
            return spec;
        };
        macro_rules! places {
            ($($key:ident),*) => { [$(spec.$key.as_mut().map(|block| &mut block.secret_ref)),*] };
        }
        let places = places!(
            s3_bucket,
            basic_bucket,
            kafka,
            syslog,
            elasticsearch,
            cloud_watch,
            cloud_logging,
            otlp,
            loki,
            splunk,
            http
        );
        match places.into_iter().flatten().next() {
            Some(place @ None) => *place = Some(secret),
            _ => {
                let cause = "the destination has a `secretRef` of its own, or takes none";
                self.error("secretRef", cause, "remove this one");
            }
        }
        spec
    }

    fn separates_tenants(&mut self, destination: &Destination) {
        let (field, template) = match destination {
            Destination::Bucket { layout, .. } => match &layout.directory {
                Directory::Dated { .. } => return,
                Directory::Template(template) => ("pathTemplate".to_owned(), &**template),
                Directory::Module(_) => {
                    let cause = "a shared destination cannot have a module";
                    return self.error("pathModule", cause, "use `pathTemplate`");
                }
            },
            // One tenant or index for all is usual there, as every line names its namespace.
            Destination::Http(config) if !matches!(config.api, HttpApi::Loki { .. }) => return,
            Destination::Kafka(kafka) if kafka.templates()[0].is_none() => return,
            _ => match destination.name_templates().into_iter().next() {
                Some((field, template)) if template.contains("{{") => (field, template),
                _ => return,
            },
        };
        if !names_field(template, "Namespace") {
            let cause =
                "this does not use `.Namespace`, so namespaces write among each other's lines";
            self.warning(&field, cause, "add {{.Namespace}} before any other name");
        }
    }
}
