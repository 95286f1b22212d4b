use std::path::Path;

use serde_json::Value;
use tickwell_operator::resource::crd;

fn read(path: &str) -> String {
    std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)).unwrap()
}

/// The path and the schema of every field.
fn fields(path: &str, schema: &Value, found: &mut Vec<(String, Value)>) {
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        found.push((format!("{path}.{name}"), field.clone()));
        for inner in [field, &field["items"], &field["additionalProperties"]] {
            fields(&format!("{path}.{name}"), inner, found);
        }
    }
}

fn all_fields() -> Vec<(String, Value)> {
    let mut found = Vec::new();
    fields("", &crd::definition()["spec"]["versions"][0]["schema"]["openAPIV3Schema"], &mut found);
    found
}

#[test]
fn the_files_agree_with_the_types() {
    for path in ["crds/tickwellclusters.yaml", "charts/tickwell-operator/files/tickwellclusters.yaml"] {
        assert!(read(path) == crd::yaml().unwrap(), "run `tickwell-operator crd > {path}`");
    }
}

#[test]
fn the_yaml_reads_back_as_the_definition() {
    assert_eq!(serde_saphyr::from_str::<Value>(&crd::yaml().unwrap()).unwrap(), crd::definition());
}

#[test]
fn every_field_is_described() {
    let fields = all_fields();
    assert!(fields.iter().any(|(path, _)| path == ".status.roles.ready"));
    for (path, schema) in fields {
        assert!(schema["description"].as_str().is_some_and(|text| text.ends_with('.')), "{path}");
    }
}

#[test]
fn the_manual_names_every_field() {
    let manual = read("docs/operator.md");
    for (path, _) in
        all_fields().iter().filter(|(path, _)| path.starts_with(".spec.") || path.matches('.').count() == 2)
    {
        let name = path.rsplit('.').next().unwrap();
        assert!(manual.contains(&format!("{name}`")) || manual.contains(&format!("`{name}.")), "{path}");
    }
}

#[test]
fn it_fits_the_annotation_of_client_side_apply() {
    assert!(crd::definition().to_string().len() < 256 * 1024 / 2);
}

#[test]
fn columns_and_scale_point_at_fields() {
    let version = &crd::definition()["spec"]["versions"][0];
    let columns = version["additionalPrinterColumns"].as_array().unwrap().iter().map(|column| &column["jsonPath"]);
    let fields = all_fields();
    for path in columns.chain(version["subresources"]["scale"].as_object().unwrap().values()) {
        let mut path = path.as_str().unwrap().split('[').next().unwrap().to_owned();
        for role in ["controller", "data", "compute"] {
            path = path.replace(&format!(".roles.{role}"), ".roles");
        }
        assert!(path.starts_with(".metadata") || fields.iter().any(|(known, _)| *known == path), "{path}");
    }
}
