//! The custom resource definitions, made from the types that Pincer reads and writes.

mod schema;
pub(crate) mod status;

use pincer_spec::resource::{LobsterDestinationSpec, LobsterModuleSpec, LobsterSinkSpec};
use serde_json::{Value, json};

pub(crate) use schema::structural;
use status::Status;

pub(crate) const METRIC_RULES: &str = "logMetricRules";
pub(crate) const EXPORT_RULES: &str = "logExportRules";

/// All definitions, as YAML documents.
pub fn yaml() -> Result<String, serde_saphyr::ser::Error> {
    let mut text = String::from("# The output of `pincer crd`. Do not edit.\n");
    for definition in [sink(), module(), destination()] {
        text.push_str("---\n");
        text.push_str(&serde_saphyr::to_string(&definition)?);
    }
    Ok(text)
}

fn sink() -> Value {
    let mut spec = structural::<LobsterSinkSpec>();
    // The API server would drop a mistyped `modules` or `filter` field before validation saw it.
    for list in [METRIC_RULES, EXPORT_RULES] {
        schema::keep_unknown_fields(&mut spec["properties"][list]);
    }
    let column = json!({ "name": "Type", "type": "string", "jsonPath": ".spec.type" });
    let about = "Rules that count or export the logs of a namespace.";
    definition("LobsterSink", about, spec, structural::<Status>(), column)
}

fn status_without_rules() -> Value {
    let mut status = structural::<Status>();
    if let Some(fields) = status["properties"].as_object_mut() {
        fields.shift_remove("ruleStarts");
    }
    status
}

fn destination() -> Value {
    let mut spec = structural::<LobsterDestinationSpec>();
    // As in a rule: a mistyped `tenant` that vanished would mix every namespace's lines.
    schema::keep_unknown_fields(&mut spec);
    let column =
        json!({ "name": "Namespaces", "type": "string", "jsonPath": ".spec.allowedNamespaces" });
    let about =
        "A destination in an administrator's namespace, which other namespaces' rules may name.";
    definition(
        "LobsterDestination",
        about,
        spec,
        status_without_rules(),
        column,
    )
}

fn module() -> Value {
    let column =
        json!({ "name": "Digest", "type": "string", "jsonPath": ".spec.sha256", "priority": 1 });
    let about = "A WebAssembly component that the rules of its namespace may name.";
    let spec = structural::<LobsterModuleSpec>();
    definition("LobsterModule", about, spec, status_without_rules(), column)
}

fn definition(kind: &str, about: &str, spec: Value, status: Value, column: Value) -> Value {
    let singular = kind.to_lowercase();
    // No field may have its default value. The API server would drop it, and Helm would then see a
    // conflict with the same definition as `kubectl` applied it.
    let ready = |name: &str, field: &str| {
        let path = format!(r#".status.conditions[?(@.type=="Ready")].{field}"#);
        json!({ "name": name, "type": "string", "jsonPath": path })
    };
    let mut message = ready("Message", "message");
    message["priority"] = 1.into();
    json!({
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": { "name": format!("{singular}s.lobster.io") },
        "spec": {
            "group": "lobster.io",
            "names": {
                "kind": kind,
                "listKind": format!("{kind}List"),
                "plural": format!("{singular}s"),
                "singular": singular,
            },
            "scope": "Namespaced",
            "versions": [{
                "name": "v1",
                "served": true,
                "storage": true,
                "subresources": { "status": {} },
                "additionalPrinterColumns": [
                    column,
                    ready("Ready", "status"),
                    ready("Reason", "reason"),
                    { "name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp" },
                    message,
                ],
                "schema": { "openAPIV3Schema": {
                    "type": "object",
                    "description": about,
                    "properties": {
                        "apiVersion": { "type": "string" },
                        "kind": { "type": "string" },
                        "metadata": { "type": "object" },
                        "spec": spec,
                        "status": status,
                    },
                } },
            }],
        },
    })
}

/// Whether an installed `LobsterSink` definition drops Pincer's fields, as Lobster's own does.
pub(crate) fn drops_extensions(definition: &Value) -> bool {
    let rule = "/schema/openAPIV3Schema/properties/spec/properties/logExportRules/items";
    let versions = definition["spec"]["versions"].as_array();
    (versions.into_iter().flatten())
        .filter_map(|version| version.pointer(rule))
        .any(|rule| rule[schema::KEEP_UNKNOWN] != true)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn visit(schema: &Value, path: &str, check: &mut impl FnMut(&Value, &str)) {
        check(schema, path);
        for (name, field) in schema["properties"].as_object().into_iter().flatten() {
            visit(field, &format!("{path}.{name}"), check);
        }
        for key in ["items", "additionalProperties"] {
            if let Some(item) = schema.get(key) {
                visit(item, &format!("{path}[]"), check);
            }
        }
    }

    #[test]
    fn every_field_has_one_type_and_only_rules_keep_unknown_fields() {
        for definition in [sink(), module()] {
            assert!(!drops_extensions(&definition));
            let root = &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
            visit(root, "", &mut |schema, path| {
                let is_any_json = path.ends_with(".config");
                let is_in_rule = path.contains("Rules[]") && schema["properties"].is_object();
                assert_eq!(schema["type"].is_string(), !is_any_json, "{path}");
                assert_eq!(
                    schema[schema::KEEP_UNKNOWN] == true,
                    is_any_json || is_in_rule,
                    "{path}"
                );
            });
        }
    }

    #[test]
    fn the_yaml_reads_back_as_the_definitions() {
        let read: Vec<Value> = serde_saphyr::from_multiple(&yaml().unwrap()).unwrap();
        assert_eq!(read, [sink(), module(), destination()]);
    }
}
