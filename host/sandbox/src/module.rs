//! A compiled component, linked and with its exports checked.

use std::fmt;
use std::sync::Arc;

use wasmtime::component::types::ComponentItem;
use wasmtime::component::{
    Component, ComponentExportIndex, ComponentNamedList, InstancePre, Lift, Lower,
};

use crate::INTERFACE_VERSION;
use crate::bindings::{
    BatchParams, ConfigureParams, ConfigureReply, DirectoryParams, DirectoryReply, KeepReply,
    RewriteReply,
};
use crate::code::CodeMemory;
use crate::error::{LoadError, quote_error};
use crate::inspect::{rebuild_advice, wrong_world};
use crate::meter::Meter;
use crate::wasi;

/// A module that is ready to be instantiated. Clones share its code.
#[derive(Clone)]
pub struct Module(pub(crate) Arc<Compiled>);

pub(crate) struct Compiled {
    digest: String,
    pub linked: InstancePre<Meter>,
    /// Host memory per instance, beside its memories and tables.
    pub footprint: usize,
    /// `None` for the built-in components, which are part of the agent.
    pub code_memory: Option<CodeMemory>,
    pub configure: ComponentExportIndex,
    pub keep: Option<ComponentExportIndex>,
    pub rewrite: Option<ComponentExportIndex>,
    pub directory: Option<ComponentExportIndex>,
}

impl Compiled {
    pub fn is_user_code(&self) -> bool {
        self.code_memory.is_some()
    }
}

impl Module {
    pub(crate) fn link(
        digest: &str,
        component: &Component,
        footprint: usize,
        code_memory: Option<CodeMemory>,
    ) -> Result<Self, LoadError> {
        let linked = wasi::link(component).map_err(|error| {
            LoadError::new(
                format!("the module's imports do not fit: {}", quote_error(error)),
                "import only WASI 0.2 interfaces, as they are published",
            )
        })?;
        let configure =
            export::<ConfigureParams<'_>, ConfigureReply>(&linked, "setup", "configure")?;
        Ok(Self(Arc::new(Compiled {
            digest: digest.to_owned(),
            footprint,
            code_memory,
            configure: configure
                .ok_or_else(|| wrong_world("does not export `pincer:sink/setup`"))?,
            keep: export::<BatchParams<'_>, KeepReply>(&linked, "filter", "keep")?,
            rewrite: export::<BatchParams<'_>, RewriteReply>(&linked, "transform", "rewrite")?,
            directory: export::<DirectoryParams<'_>, DirectoryReply>(&linked, "path", "directory")?,
            linked,
        })))
    }

    pub(crate) fn compiled(&self) -> &Compiled {
        &self.0
    }

    /// The SHA-256 of the bytes that were loaded, in lower-case hex.
    pub fn digest(&self) -> &str {
        &self.0.digest
    }

    /// Whether it exports `pincer:sink/filter`.
    pub fn is_filter(&self) -> bool {
        self.0.keep.is_some()
    }

    /// Whether it exports `pincer:sink/transform`.
    pub fn is_transform(&self) -> bool {
        self.0.rewrite.is_some()
    }

    /// Whether it exports `pincer:sink/path`.
    pub fn is_path(&self) -> bool {
        self.0.directory.is_some()
    }
}

impl fmt::Debug for Module {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Module").field(&self.digest()).finish()
    }
}

/// The function of an interface, if the interface is exported in any compatible version.
fn export<P, R>(
    linked: &InstancePre<Meter>,
    interface: &str,
    function: &str,
) -> Result<Option<ComponentExportIndex>, LoadError>
where
    P: ComponentNamedList + Lower,
    R: ComponentNamedList + Lift,
{
    let component = linked.component();
    let name = format!("pincer:sink/{interface}@{INTERFACE_VERSION}");
    let Some(instance) = component.get_export_index(None, &name) else {
        return Ok(None);
    };
    let mismatch = |how: String| {
        LoadError::new(
            format!("`{function}` of `pincer:sink/{interface}` {how}"),
            rebuild_advice(),
        )
    };
    let Some((ComponentItem::ComponentFunc(signature), index)) =
        component.get_export(Some(&instance), function)
    else {
        return Err(mismatch("is missing".into()));
    };
    signature
        .typecheck::<P, R>(&linked.instance_type())
        .map_err(|error| mismatch(format!("has the wrong type: {}", quote_error(error))))?;
    Ok(Some(index))
}
