//! What can be told of a template without running it.

use crate::{Destination, Directory, GroupBy, Problem};

/// Whether any action has `.name`, other than as the start of a longer name.
pub(super) fn names_field(template: &str, name: &str) -> bool {
    let actions = template.split("{{").skip(1);
    let mut actions = actions.map(|rest| rest.split_once("}}").map_or(rest, |(action, _)| action));
    actions.any(|action| {
        // Every second piece is inside a string.
        let mut code = action.split(['"', '`']).step_by(2);
        code.any(|code| {
            let mut members = code.split('.').skip(1);
            members.any(|member| member.split(|c: char| !c.is_alphanumeric()).next() == Some(name))
        })
    })
}

impl Destination {
    /// The problem of a merged bucket whose template has one of these fields.
    fn check_merged(&self, fields: &[&str]) -> Option<Problem> {
        let Self::Bucket { layout, .. } = self else {
            return None;
        };
        let Directory::Template(template) = &layout.directory else {
            return None;
        };
        let field = fields.iter().find(|field| names_field(template, field))?;
        Some(Problem::error(
            format!("{}.pathTemplate", self.key()),
            format!("`.{field}` differs among the lines that `groupBy` puts in one object"),
            "take it out of the template, or choose a finer `groupBy`",
        ))
    }

    pub(crate) fn check_grouping(&self) -> Option<Problem> {
        let finer = ["Pod", "Container", "SourceType", "SourcePath"];
        (self.group_by() != GroupBy::Source).then(|| self.check_merged(&finer))?
    }

    /// For a rule that reads every namespace.
    pub(crate) fn check_cluster_wide(&self) -> Option<Problem> {
        (self.group_by() == GroupBy::Rule).then(|| self.check_merged(&["Namespace"]))?
    }
}
