//! A rule's components and their configuration. Every command that judges or runs a rule builds it here.

use pincer_sandbox::{
    Account, Chain, ChainSpec, Fault, Module, Moment, PathRenderer, PathSpec, RuleInfo, Sandbox,
    SetupError, Stage,
};
use pincer_spec::{Destination, Directory, Layout, ModuleUse, Rule, Source};

use crate::modules::{ModuleStore, Refusal};

/// A rule's path guests: one for a bucket's directory, or one for each of a stream's names.
/// It is never empty.
pub struct Namer {
    /// `None` for a name that is sent as it is written.
    renderers: Vec<Option<PathRenderer>>,
    /// The names, once they are rendered, if no template has an action.
    constant: Option<Vec<String>>,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("`{field}` gives no name: {fault}")]
pub struct NameFault {
    field: String,
    fault: Fault,
}

pub struct Program {
    pub account: Account,
    pub chain: Chain,
    /// `None` when the rule's destination has no directories or names.
    pub path: Option<Namer>,
    /// Of the rule's own modules, in order, with the path module last.
    pub digests: Vec<String>,
}

impl Program {
    /// Compiles what is not cached, so it may block for as long as the compile limit allows.
    pub fn build(
        sandbox: &Sandbox,
        account: &Account,
        rule: &Rule,
        store: &(dyn ModuleStore + 'static),
    ) -> Result<Self, Refusal> {
        Self::instantiate(sandbox, account, rule, load_modules(sandbox, rule, store)?)
    }

    pub(crate) fn instantiate(
        sandbox: &Sandbox,
        account: &Account,
        rule: &Rule,
        modules: Vec<Module>,
    ) -> Result<Self, Refusal> {
        let digests = modules
            .iter()
            .map(|module| module.digest().to_owned())
            .collect();
        let mut configured = modules
            .into_iter()
            .zip(module_uses(rule))
            .map(|(module, (_, used))| (module, used.config.clone()));
        let chain = ChainSpec {
            include: rule.include.clone(),
            exclude: rule.exclude.clone(),
            modules: configured.by_ref().take(rule.modules.len()).collect(),
        };
        let path = layout(rule).and_then(|layout| match layout.directory.clone() {
            Directory::Dated {
                root_path,
                time_layout,
            } => Some(PathSpec::Dated {
                root_path,
                time_layout,
            }),
            Directory::Template(template) => Some(PathSpec::Template(template)),
            Directory::Module(_) => configured
                .next()
                .map(|(module, config)| PathSpec::Module(module, config)),
        });
        let refuse = |error: SetupError| Refusal {
            field: match error.stage {
                Stage::Include => "filter.include".into(),
                Stage::Exclude => "filter.exclude".into(),
                Stage::Module(index) => format!("modules[{index}]"),
                Stage::Path => path_field(rule),
            },
            cause: error.cause,
            mend: error.mend,
            is_transient: error.is_transient,
        };
        let chain = sandbox.chain(account, &chain).map_err(refuse)?;
        let mut renderers = Vec::new();
        if let Some(path) = path {
            renderers.push(Some(sandbox.path(account, &path).map_err(refuse)?));
        }
        if let Some(export) = &rule.export {
            for (field, template) in export.destination.name_templates() {
                // Earlier kinds of destination have always had their names cleaned as paths.
                let is_plain =
                    matches!(export.destination, Destination::Http(_)) && !template.contains("{{");
                let renderer = (!is_plain).then(|| name_renderer(sandbox, account, template));
                let renderer = renderer.transpose().map_err(refuse);
                renderers.push(renderer.map_err(|refusal| refusal.at(export.field(&field)))?);
            }
        }
        Ok(Self {
            account: account.clone(),
            chain,
            path: (!renderers.is_empty()).then_some(Namer {
                renderers,
                constant: None,
            }),
            digests,
        })
    }
}

/// The path component deals in absolute paths, so a name is lent a slash if it has none.
fn name_renderer(
    sandbox: &Sandbox,
    account: &Account,
    template: &str,
) -> Result<PathRenderer, SetupError> {
    if template.starts_with('/') {
        return sandbox.path(account, &PathSpec::Template(template.to_owned()));
    }
    let spec = PathSpec::Template(format!("/{template}"));
    sandbox.path(account, &spec).map_err(|error| SetupError {
        cause: one_character_earlier(&error.cause).unwrap_or(error.cause),
        ..error
    })
}

/// Takes the lent slash out of a position on the template's first line.
fn one_character_earlier(cause: &str) -> Option<String> {
    let (position, rest) = cause.strip_prefix("at character ")?.split_once(' ')?;
    let position = position.parse::<usize>().ok()?.checked_sub(1)?;
    Some(format!("at character {position} {rest}"))
}

impl Namer {
    /// A stream's names for a line of this time, in the order of [`Destination::name_templates`].
    /// Templates see whole seconds, so that the lines of one second share their names.
    pub async fn names(
        &mut self,
        rule: &Rule,
        source: &Source,
        unix_nanos: i64,
    ) -> Result<Vec<String>, NameFault> {
        if let Some(names) = &self.constant {
            return Ok(names.clone());
        }
        let second = Self::second_of(unix_nanos);
        let templates = rule
            .export
            .as_ref()
            .map(|export| export.destination.name_templates());
        let (mut names, mut is_constant) = (Vec::with_capacity(self.renderers.len()), true);
        for (renderer, (field, template)) in
            self.renderers.iter_mut().zip(templates.unwrap_or_default())
        {
            is_constant &= !template.contains("{{");
            let Some(renderer) = renderer else {
                names.push(template.to_owned());
                continue;
            };
            let name = render(renderer, rule, source, second).await;
            let mut name = name.map_err(|fault| NameFault { field, fault })?;
            if !template.starts_with('/') {
                name.remove(0);
            }
            names.push(name);
        }
        self.constant = is_constant.then(|| names.clone());
        Ok(names)
    }

    pub fn second_of(unix_nanos: i64) -> i64 {
        unix_nanos.saturating_sub(unix_nanos.rem_euclid(1_000_000_000))
    }
}

/// The directory of an object of `rule` whose earliest line has this time. In a merged object,
/// `source` is any of its sources.
pub async fn directory(
    namer: &mut Namer,
    rule: &Rule,
    source: &Source,
    unix_nanos: i64,
) -> Result<String, Fault> {
    match &mut namer.renderers[0] {
        Some(renderer) => render(renderer, rule, &rule.group_source(source), unix_nanos).await,
        None => Ok(String::new()),
    }
}

/// When the directory `own` of the time `earliest` ends, if `latest` lies in another. The answer is
/// a whole minute, so that a fine layout cannot make an object of every line.
pub async fn directory_end(
    namer: &mut Namer,
    (rule, source): (&Rule, &Source),
    own: &str,
    [earliest, latest]: [i64; 2],
) -> Option<i64> {
    const MINUTE: i64 = 60_000_000_000;
    // A fault ends nothing: it may be one that no line's own time would cause.
    let mut differs = async |minute: i64| {
        let other = directory(namer, rule, source, minute * MINUTE).await;
        other.ok().map(|other| other != own)
    };
    let [mut inside, mut outside] = [earliest, latest].map(|time| time.div_euclid(MINUTE));
    if inside >= outside || !differs(outside).await? {
        return None;
    }
    // Short steps first, as a layout without the date comes back to the same directory.
    let mut step = 1;
    while outside - inside > 1 {
        let minute = inside + step.min((outside - inside) / 2);
        match differs(minute).await? {
            true => outside = minute,
            false => (inside, step) = (minute, step * 2),
        }
    }
    Some(outside * MINUTE)
}

async fn render(
    renderer: &mut PathRenderer,
    rule: &Rule,
    source: &Source,
    unix_nanos: i64,
) -> Result<String, Fault> {
    let info = RuleInfo {
        namespace: rule.namespace_for(source).to_owned(),
        sink: rule.sink.name.clone(),
        name: rule.name.clone(),
    };
    let time = pincer_export::zoned(unix_nanos, rule.sink.zone);
    let moment = Moment {
        unix_nanos,
        offset_seconds: time.offset_seconds,
        zone: time.zone,
        abbreviation: time.abbreviation,
    };
    renderer
        .directory(&info, &guest_source(source), &moment)
        .await
}

/// A source as guests see it.
pub fn guest_source(source: &Source) -> pincer_sandbox::Source {
    pincer_sandbox::Source {
        cluster: source.cluster.clone(),
        namespace: source.namespace.clone(),
        pod: source.pod.clone(),
        pod_uid: source.pod_uid.clone(),
        container: source.container.clone(),
        source_type: source.source_type.as_str().to_owned(),
        source_path: source.source_path.clone(),
        labels: source.labels.clone().into_iter().collect(),
    }
}

pub(crate) fn load_modules(
    sandbox: &Sandbox,
    rule: &Rule,
    store: &(dyn ModuleStore + 'static),
) -> Result<Vec<Module>, Refusal> {
    let load = |used: &ModuleUse| {
        let bytes = store.read(
            &rule.sink.namespace,
            &used.module,
            sandbox.limits().module_bytes,
        )?;
        sandbox.load(&bytes).map_err(|error| Refusal {
            is_transient: error.is_transient,
            ..Refusal::new(error.cause, error.mend)
        })
    };
    module_uses(rule)
        .map(|(field, used)| load(used).map_err(|refusal| refusal.at(field)))
        .collect()
}

/// The rule's own modules with their fields, in order, and the path module last.
pub(crate) fn module_uses(rule: &Rule) -> impl Iterator<Item = (String, &ModuleUse)> {
    let path = layout(rule).and_then(|layout| match &layout.directory {
        Directory::Module(used) => Some((path_field(rule), used)),
        _ => None,
    });
    rule.modules
        .iter()
        .enumerate()
        .map(|(index, used)| (format!("modules[{index}]"), used))
        .chain(path)
}

fn layout(rule: &Rule) -> Option<&Layout> {
    match &rule.export.as_ref()?.destination {
        Destination::Bucket { layout, .. } => Some(layout),
        _ => None,
    }
}

fn path_field(rule: &Rule) -> String {
    let inner = layout(rule).map_or("", |layout| match layout.directory {
        Directory::Dated { .. } => "",
        Directory::Template(_) => "pathTemplate",
        Directory::Module(_) => "pathModule",
    });
    (rule.export.as_ref()).map_or_else(String::new, |export| export.field(inner))
}
