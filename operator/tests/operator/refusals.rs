use serde_json::{Value, json};
use tickwell_operator::names::Role;
use tickwell_operator::observed::Observed;
use tickwell_operator::problem::Reason;
use tickwell_operator::refusal;
use tickwell_operator::resource::Store;

use crate::{crashed, inputs, ready, running, spec};

fn bucket(url: &str, endpoint: &str) -> Value {
    json!({"objectStore": {"url": url, "endpoint": endpoint}})
}

fn first() -> Value {
    bucket("s3://ticks/a", "http://one")
}

/// The refusal's message, or nothing.
fn verdict(observed: &Observed, recorded: Option<&Store>, next: Value, annotation: Option<&str>) -> String {
    let served = refusal::served_store(recorded, observed);
    let refusal = refusal::check(&inputs(&spec(next)), served.as_ref(), observed, annotation).err();
    assert!(refusal.iter().all(|problem| problem.reason == Reason::ChangeRefused));
    refusal.map(|problem| problem.message).unwrap_or_default()
}

#[test]
fn another_bucket_is_refused_until_it_is_reverted() {
    for status in [ready(), json!({})] {
        let observed = running(&spec(first()), &status);
        assert!(
            verdict(&observed, None, bucket("s3://ticks/b", "http://one"), None).contains("data is in s3://ticks/a")
        );
        assert!(verdict(&observed, None, json!({}), None).contains("cannot be removed"));
        assert_eq!(verdict(&observed, None, bucket("s3://ticks/a/", "http://one/"), None), "");
    }
}

#[test]
fn a_bucket_that_never_worked_may_be_corrected() {
    let (spec, other) = (spec(first()), bucket("s3://ticks/b", "http://two"));
    let (observed, recorded) = (running(&spec, &crashed("error: no")), inputs(&spec).store());
    assert_eq!(verdict(&observed, None, other.clone(), None), "");
    assert_eq!(verdict(&Observed::default(), None, other.clone(), None), "");
    assert!(verdict(&observed, Some(&recorded), other.clone(), None).contains("cannot change"));
    assert!(verdict(&Observed::default(), Some(&recorded), other, None).contains("cannot change"));
}

#[test]
fn another_endpoint_takes_the_users_word_until_the_last_pod_has_moved() {
    let moved = bucket("s3://ticks/a", "https://two");
    let (old, new) = (spec(first()), spec(moved.clone()));
    let (mut observed, recorded) = (running(&old, &ready()), inputs(&old).store());
    assert!(verdict(&observed, None, moved.clone(), Some("https://three")).contains("same-store-at=https://two"));
    assert_eq!(verdict(&observed, None, moved, Some("https://two")), "");
    assert_ne!(verdict(&observed, None, bucket("s3://other", "https://two"), Some("https://two")), "");

    observed.workloads.extend(running(&new, &ready()).workloads.remove_entry(&Role::Controller));
    assert_eq!(refusal::served_store(Some(&recorded), &observed), Some(recorded.clone()));
    assert_eq!(refusal::served_store(Some(&recorded), &running(&new, &ready())), Some(inputs(&new).store()));
}

#[test]
fn a_deleted_claim_stops_everything_and_an_unbound_one_may_be_deleted() {
    let (old, new) = (spec(json!({})), json!({"storage": {"storageClassName": "fast"}}));
    let mut observed = running(&old, &ready());
    assert!(verdict(&observed, None, new.clone(), None).contains("kubectl delete pvc db-data"));
    observed.claim.as_mut().unwrap()["spec"]["volumeName"] = json!("volume");
    assert!(!verdict(&observed, None, new, None).contains("delete"));
    observed.claim.as_mut().unwrap()["metadata"]["deletionTimestamp"] = json!("2030-01-01T00:00:00Z");
    let problem = refusal::check(&inputs(&old), None, &observed, None).unwrap_err();
    assert!(problem.reason == Reason::ClaimDeleted && problem.reason.blocks());
}

#[test]
fn a_volume_only_grows() {
    let observed = running(&spec(json!({"storage": {"size": "20Gi", "storageClassName": "fast"}})), &ready());
    let with = |storage: Value| verdict(&observed, None, json!({"storage": storage}), None);
    assert!(with(json!({"size": "20G"})).contains("cannot shrink"));
    assert!(with(json!({"storageClassName": "slow"})).contains("'fast'"));
    for allowed in [json!({}), json!({"size": "20480Mi"}), json!({"size": "1Ti", "storageClassName": "fast"})] {
        assert_eq!(with(allowed), "");
    }
    assert!(verdict(&observed, None, first(), None).contains("cannot be added"));
}
