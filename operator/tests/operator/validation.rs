use serde_json::{Value, json};
use tickwell_operator::names::Role;
use tickwell_operator::problem::Reason;
use tickwell_operator::{quantity, validate};

use crate::{cluster, spec, template};

#[track_caller]
fn assert_invalid(raw: Value, cause: &str) {
    let role = if raw["objectStore"].is_null() { Role::Standalone } else { Role::Data };
    let problem = template(raw.clone(), role).err().unwrap_or_else(|| panic!("{raw} was accepted"));
    assert_eq!(problem.reason, Reason::InvalidSpec);
    assert!(problem.message.contains(cause) && !problem.message.contains("hunter2"), "{raw}: {}", problem.message);
}

#[test]
fn a_name_must_fit_every_child() {
    for name in ["a", "ticks-2", &"a".repeat(40)] {
        assert_eq!(validate::name(name), Ok(()));
    }
    for name in ["", "2a", "a.b", "a-", "A", &"a".repeat(41)] {
        assert!(validate::name(name).is_err(), "{name}");
    }
}

#[test]
fn quantities_compare_by_amount() {
    let cases =
        [("1", 1000), ("500m", 500), ("0.5", 500), (".5", 500), ("1n", 1), ("1.5Ki", 1_536_000), ("2e3", 2_000_000)];
    for (text, thousandths) in cases {
        assert_eq!(quantity::parse(text), Some(thousandths), "{text}");
    }
    assert_eq!(quantity::parse("1E"), quantity::parse("1e18"));
    assert_eq!(quantity::parse("1024Mi"), quantity::parse("+1Gi"));
    for text in ["", ".", "-1", "Gi", "1GB", "1K", "1 Gi", "1.2.3", "1e", "1e999", "9Ei", "1é", &"9".repeat(99)] {
        assert_eq!(quantity::parse(text), None, "{text}");
    }
}

#[test]
fn a_bad_field_is_named() {
    let store = |field: &str, value: &str| {
        let mut raw = cluster(json!({}));
        raw["objectStore"][field] = json!(value);
        raw
    };
    for (raw, cause) in [
        (json!({"image": ""}), "spec.image"),
        (json!({"image": 7}), "spec.image"),
        (json!({"storage": {"size": "10GB"}}), "spec.storage.size: '10GB'"),
        (json!({"storage": {"size": 10}}), "less than 1Mi"),
        (json!({"tls": {"secretName": "../pods"}}), "spec.tls.secretName"),
        (
            json!({"standalone": {"resources": {"limits": {"memory": "lots"}}}}),
            "spec.standalone.resources.limits.memory",
        ),
        (json!({"standalone": {"resources": {"requests": {"cpu": 2}, "limits": {"cpu": "1"}}}}), "more than the limit"),
        (json!({"standalone": {"tolerations": [{"key": 1}]}}), "tolerations[0].key"),
        (json!({"config": {"object_store": "s3://other"}}), "spec.config.object-store"),
        (json!({"config": {"data-dir": "/tmp"}}), "spec.config.data-dir"),
        (json!({"config": {"admin-password": "hunter2"}}), "Secret"),
        (json!({"config": {"log = 1\nrole": "data"}}), "not the name of a setting"),
        (json!({"config": {"log": "a\nb"}}), "control characters"),
        (json!({"config": {"gc-grace": "1h", "gc_grace": "2h"}}), "twice"),
        (cluster(json!({"data": {"replicas": 0}})), "spec.data.replicas"),
        (cluster(json!({"compute": {"replicas": 257}})), "spec.compute.replicas"),
        (cluster(json!({"compute": {"replicas": 1u64 << 40}})), "spec.compute"),
        (store("url", "file:///data"), "spec.objectStore.url"),
        (store("url", "s3://"), "spec.objectStore.url"),
        (store("url", "s3://key:hunter2@ticks"), "spec.objectStore.url"),
        (store("endpoint", "minio:9000"), "spec.objectStore.endpoint"),
        (store("region", "example.org/"), "spec.objectStore.region"),
    ] {
        assert_invalid(raw, cause);
    }
}

#[test]
fn overrides_cannot_redirect_the_data() {
    let set = |name: &str| json!({"env": [{"name": name, "value": "s3://other"}]});
    let mount = |path: &str| json!({"volumeMounts": [{"name": "tmp", "mountPath": path}]});
    for (mut container, cause) in [
        (set("TICKWELL_OBJECT_STORE"), "TICKWELL_OBJECT_STORE"),
        (set("TICKWELL_DATA_DIR"), "TICKWELL_DATA_DIR"),
        (set("TICKWELL_CONFIG"), "TICKWELL_CONFIG"),
        (set("AWS_ENDPOINT_URL_S3"), "AWS_ENDPOINT_URL_S3"),
        (set("AWS_endpoint"), "AWS_endpoint"),
        (json!({"env": null}), "variable"),
        (json!({"envFrom": [{"secretRef": {"name": "any"}}]}), "envFrom"),
        (json!({"args": ["serve", "--data-dir=/tmp"]}), "args"),
        (json!({"command": null}), "command"),
        (json!({"image": "other"}), "image"),
        (json!({"volumeMounts": null}), "mount"),
        (mount("/data"), "mount"),
        (mount("data/./tickwell/"), "mount"),
        (mount("/tmp/../data"), "mount"),
        (mount("/etc/tickwell/config/tickwell.toml"), "mount"),
    ] {
        container["name"] = json!("tickwell");
        let section = json!({"podTemplate": {"spec": {"containers": [container]}}});
        assert_invalid(json!({"standalone": section}), cause);
        assert_invalid(cluster(json!({"data": section})), cause);
    }
}

#[test]
fn odd_overrides_are_errors() {
    for (overrides, cause) in [
        (json!({"spec": {"volumes": [{"name": "data", "emptyDir": {}}]}}), "volume \"data\""),
        (json!({"spec": {"containers": [{"name": "tickwel"}]}}), "has no image"),
        (json!({"spec": {"containers": "tickwell"}}), "spec.containers"),
        (json!({"spec": {"containers": [7, null]}}), "spec.containers[1]"),
        (json!({"spec": {"terminationGracePeriodSeconds": 1}}), "terminationGracePeriodSeconds"),
        (json!({"spec": null}), "container"),
        (json!({"metadata": {"labels": {"app.kubernetes.io/instance": "other"}}}), "app.kubernetes.io/instance"),
        (json!({"metadata": {"annotations": null}}), "the operator sets"),
        (json!({"metadata": {"namespace": "other"}}), "namespace"),
        (json!([]), "podTemplate"),
    ] {
        assert_invalid(json!({"standalone": {"podTemplate": overrides}}), cause);
    }
}

#[test]
fn a_section_without_effect_draws_a_warning() {
    let warnings = |raw| validate::warnings(&spec(raw));
    assert_eq!(warnings(json!({"compute": {"replicas": 2}})), [""; 0], "the CRD's own default");
    assert_eq!(warnings(json!({"data": {"replicas": 3}})), ["spec.data has no effect without spec.objectStore"]);
    let sized = cluster(json!({"storage": {"size": "1Gi"}}));
    assert_eq!(warnings(sized), ["spec.storage has no effect with spec.objectStore"]);
}
