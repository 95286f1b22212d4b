use serde_json::{Value, json};
use tickwell_operator::drift::{is_satisfied, overwrite, stamp};
use tickwell_operator::names::Role;
use tickwell_operator::observed::{Owner, owner};

use crate::{inputs, spec, template};

const CONTAINER: &str = "/spec/template/spec/containers/0";

fn set(section: Value) -> Value {
    let template = template(json!({"standalone": section}), Role::Standalone).unwrap();
    stamp(inputs(&spec(json!({}))).stateful_set(Role::Standalone, &template, 1))
}

#[test]
fn what_the_server_and_others_add_is_not_drift() {
    let resources = json!({"requests": {"cpu": "0.5", "memory": "1024Mi"}, "limits": {"cpu": 2}});
    let desired =
        set(json!({"resources": resources, "tolerations": [], "podTemplate": {"spec": {"hostNetwork": false}}}));
    let mut live = desired.clone();
    live["metadata"]["labels"]["team"] = json!("a");
    live["spec"]["revisionHistoryLimit"] = json!(10);
    live["spec"]["template"]["spec"]
        .as_object_mut()
        .unwrap()
        .retain(|key, _| key != "hostNetwork" && key != "tolerations");
    let container = live.pointer_mut(CONTAINER).unwrap();
    container["resources"] = json!({"requests": {"cpu": "500m", "memory": "1Gi"}, "limits": {"cpu": "2"}});
    container["env"].as_array_mut().unwrap().insert(0, json!({"name": "INJECTED", "value": "1"}));
    assert!(is_satisfied(&desired, &live));
}

#[test]
fn a_change_to_what_the_operator_set_is_drift() {
    let desired = set(json!({}));
    for (path, value) in [
        ("/spec/replicas".to_owned(), json!(0)),
        ("/metadata/ownerReferences".to_owned(), Value::Null),
        ("/spec/template/spec/enableServiceLinks".to_owned(), Value::Null),
        (format!("{CONTAINER}/image"), json!("other")),
        (format!("{CONTAINER}/args"), json!(["serve", "--log=debug"])),
        (format!("{CONTAINER}/env/0/value"), json!("data")),
        (format!("{CONTAINER}/env/0"), json!({"name": "TICKWELL_ROLE", "value": "standalone", "valueFrom": {}})),
        (format!("{CONTAINER}/resources/limits/memory"), json!("2G")),
        (format!("{CONTAINER}/readinessProbe"), Value::Null),
    ] {
        let mut live = desired.clone();
        *live.pointer_mut(&path).unwrap() = value;
        assert!(!is_satisfied(&desired, &live), "{path}");
    }
}

#[test]
fn a_service_is_written_for_a_narrowed_selector_or_a_dropped_annotation() {
    let service = |raw| stamp(inputs(&spec(raw)).service(Role::Standalone));
    let desired = service(json!({}));
    let mut narrowed = desired.clone();
    narrowed["spec"]["selector"]["extra"] = json!("label");
    assert!(is_satisfied(&desired, &desired));
    assert!(!is_satisfied(&desired, &narrowed));
    assert!(!is_satisfied(&desired, &service(json!({"service": {"annotations": {"a": "b"}}}))));
}

#[test]
fn an_overwrite_removes_what_clashes_but_never_carries_a_new_spec() {
    let desired = stamp(inputs(&spec(json!({}))).service(Role::Standalone));
    let mut live = desired.clone();
    live["spec"]["selector"]["extra"] = json!("label");
    live["spec"]["ports"][0]["port"] = json!(80);
    let patch = overwrite(&desired, &live).unwrap();
    assert_eq!((patch["selector"].get("extra"), &patch["ports"]), (Some(&Value::Null), &desired["spec"]["ports"]));
    assert_eq!(overwrite(&set(json!({"priorityClassName": "high"})), &set(json!({}))), None);
}

#[test]
fn only_an_owner_reference_or_our_labels_make_an_object_ours() {
    let mut object = set(json!({}));
    assert_eq!(owner(&object, "db", "uid-1"), Owner::This);
    assert_eq!(owner(&object, "db", "uid-2"), Owner::Predecessor);
    object["metadata"]["ownerReferences"][0]["kind"] = json!("Other");
    assert_eq!(owner(&object, "db", "uid-2"), Owner::Other);
    object["metadata"]["ownerReferences"].take();
    assert_eq!(owner(&object, "db", "uid-2"), Owner::This);
    assert_eq!(owner(&object, "another", "uid-2"), Owner::Other);
    object["metadata"]["labels"]["app.kubernetes.io/managed-by"] = json!("Helm");
    assert_eq!(owner(&object, "db", "uid-2"), Owner::Other);
}
