use serde_json::{Value, json};
use tickwell_operator::names::Role;
use tickwell_operator::observed::Observed;
use tickwell_operator::problem::{Problem, Reason};
use tickwell_operator::report::{self, Facts, Target};
use tickwell_operator::resource::{Phase, Spec, Status};
use tickwell_operator::rollout::State;

use crate::{cluster, crashed, inputs, pod, ready, running, seconds_ago, spec, unready};

fn status_at(now: &str, spec: &Spec, observed: &Observed, previous: &Status, problem: Option<Problem>) -> Status {
    let (inputs, templates) = (inputs(spec), inputs(spec).templates().unwrap());
    let group = |(role, template): (&Role, &Value)| {
        observed.group(
            spec,
            *role,
            template,
            observed.workloads.get(role).is_some_and(|found| found.was_given(template)),
        )
    };
    let groups: Vec<_> = templates.iter().map(group).collect();
    let target = problem.is_none().then(|| Target { spec, image: inputs.image(), groups: &groups });
    let (name, namespace, generation) = ("db", "prod", Some(1));
    report::status(&Facts {
        name,
        namespace,
        lease: "system/lease",
        generation,
        previous,
        observed,
        is_paused: false,
        target,
        problem,
        now,
    })
}

fn status(spec: &Spec, observed: &Observed, previous: &Status) -> Status {
    status_at("first", spec, observed, previous, None)
}

fn conditions(status: &Status) -> Vec<(bool, &str)> {
    assert!(status.conditions.iter().all(|condition| !condition.message.is_empty()));
    status.conditions.iter().map(|condition| (condition.is_true(), condition.reason.as_str())).collect()
}

fn fault(status: Value) -> Option<(Reason, String)> {
    pod(json!({}), "db-data-0", status).problem.map(|problem| (problem.reason, problem.message))
}

#[test]
fn it_is_ready_once_the_pods_are_and_then_stays_the_same() {
    let spec = spec(cluster(json!({})));
    let creating = status(&spec, &running(&spec, &json!({})), &Status::default());
    assert_eq!(conditions(&creating), [(false, "PodsStarting"), (true, "Creating"), (false, "Healthy")]);
    assert_eq!((creating.ready.as_deref(), &creating.version, &creating.store), (Some("0/6"), &None, &None));

    let observed = running(&spec, &ready());
    let done = status(&spec, &observed, &creating);
    assert_eq!(conditions(&done), [(true, "Serving"), (false, "Complete"), (false, "Healthy")]);
    assert_eq!(
        (done.phase, done.ready.as_deref(), done.version.as_deref()),
        (Some(Phase::Ready), Some("6/6"), Some("1.0"))
    );
    assert_eq!(done.endpoints.as_ref().unwrap().flight, "grpc://db.prod.svc:8815");
    assert_eq!(status_at("later", &spec, &observed, &done, None), done);
    assert_eq!(serde_json::from_value::<Status>(json!(done)).unwrap(), done);
}

#[test]
fn it_stays_ready_through_a_rollout_a_stall_and_a_refusal() {
    let (old, new) = (spec(cluster(json!({}))), spec(cluster(json!({"image": "tickwell:2.0"}))));
    let mut observed = running(&old, &ready());
    let done = status(&old, &observed, &Status::default());

    let refused = status_at("later", &old, &observed, &done, Some(Problem::new(Reason::ChangeRefused, "no")));
    assert_eq!(conditions(&refused), [(true, "Serving"), (false, "Blocked"), (true, "ChangeRefused")]);
    assert_eq!((&refused.ready, &refused.endpoints, &refused.store), (&done.ready, &done.endpoints, &done.store));

    let updating = status(&new, &observed, &done);
    assert_eq!(conditions(&updating), [(true, "Serving"), (true, "Updating"), (false, "Healthy")]);
    observed.workloads.extend(running(&new, &crashed("error: oops")).workloads.remove_entry(&Role::Controller));
    let stalled = status(&new, &observed, &updating);
    assert_eq!(conditions(&stalled), [(true, "Serving"), (false, "Stalled"), (true, "PodCrashing")]);
    assert_eq!(stalled.version.as_deref(), Some("1.0"));
    assert_eq!(conditions(&status(&new, &running(&new, &crashed("")), &stalled))[0], (false, "PodCrashing"));
}

#[test]
fn it_is_not_ready_unless_the_service_leads_to_a_ready_pod() {
    let spec = spec(cluster(json!({})));
    let mut observed = running(&spec, &ready());
    let done = status(&spec, &observed, &Status::default());
    let is_ready = |observed: &Observed| conditions(&status(&spec, observed, &done))[0].0;
    observed.workloads.extend(running(&spec, &crashed("")).workloads.remove_entry(&Role::Compute));
    assert!(!is_ready(&observed));
    observed.service = Some(inputs(&spec).service(Role::Data));
    assert!(is_ready(&observed));
    observed.service = None;
    assert!(!is_ready(&observed));
}

#[test]
fn a_pod_is_on_probation_for_two_minutes_after_a_crash() {
    let after = |ago: i64| {
        let end = json!({"exitCode": 137, "finishedAt": seconds_ago(ago)});
        let mut status = unready(json!({"ready": true, "state": {"running": {}}, "lastState": {"terminated": end}}));
        status["conditions"] = ready()["conditions"].take();
        let pod = pod(json!({}), "db-data-0", status);
        (pod.state, pod.is_on_probation, pod.expires_in)
    };
    assert_eq!([after(100), after(120)], [(State::Ready, true, Some(20)), (State::Ready, false, None)]);
}

#[test]
fn a_crash_is_explained_by_the_last_error_without_secrets() {
    let log = "INFO starting\nerror: s3://ticks: the bucket refuses hunter2: <?xml?><Error>signature</Error>\n";
    let message = "pod db-data-0 exits with status 1: s3://ticks: the bucket refuses ***";
    assert_eq!(fault(crashed(log)), Some((Reason::BucketRefused, message.to_owned())));
    let (reason, message) = fault(crashed(&"é".repeat(4000))).unwrap();
    assert!(reason == Reason::PodCrashing && message.len() <= 1024);
}

#[test]
fn a_crash_loop_has_one_message_and_an_old_crash_none() {
    let restarted = |ago: i64| {
        let end = json!({"exitCode": 1, "message": "error: oops", "finishedAt": seconds_ago(ago)});
        unready(json!({"state": {"running": {}}, "lastState": {"terminated": end}, "restartCount": 4}))
    };
    assert_eq!(fault(restarted(5)), fault(crashed("error: oops")));
    assert_eq!(fault(restarted(9000)), None);
}

#[test]
fn pods_that_cannot_start_say_why() {
    let waiting = |reason: &str| fault(unready(json!({"state": {"waiting": {"reason": reason, "message": reason}}})));
    assert_eq!(waiting("ContainerCreating"), None);
    assert_eq!(waiting("ErrImagePull"), waiting("ImagePullBackOff"));
    assert!(waiting("ErrImagePull").unwrap().1.ends_with("the image tickwell:1.0"));
    assert_eq!(waiting("CreateContainerConfigError").unwrap().0, Reason::PodCannotStart);
    let unready = json!({"conditions": [{"type": "Ready", "status": "False", "lastTransitionTime": seconds_ago(121)}]});
    assert_eq!(fault(unready).unwrap().0, Reason::PodNotReady);

    let condition = json!({"type": "PodScheduled", "status": "False", "reason": "Unschedulable", "message": "no room"});
    let just_made = json!({"type": "Ready", "status": "False", "lastTransitionTime": seconds_ago(3)});
    assert_eq!(fault(json!({"conditions": [condition, just_made]})), None);
    let mut observed = running(&spec(json!({})), &json!({"conditions": [condition]}));
    assert_eq!(observed.problem().unwrap().reason, Reason::PodUnschedulable);
    observed.claim.as_mut().unwrap()["status"]["phase"] = json!("Pending");
    let problem = observed.problem().unwrap();
    assert!(
        problem.reason == Reason::ClaimUnbound
            && problem.message.contains("db-data")
            && problem.message.ends_with("no room")
    );
}

#[test]
fn time_settles_a_pod_and_gives_up_on_one() {
    let ready_for = |seconds: i64| {
        let condition = json!({"type": "Ready", "status": "True", "lastTransitionTime": seconds_ago(seconds)});
        let pod = pod(json!({}), "db-data-0", json!({"conditions": [condition]}));
        (pod.state, pod.expires_in)
    };
    assert_eq!(
        [ready_for(2), ready_for(5), ready_for(-3600)],
        [(State::Settling, Some(3)), (State::Ready, None), (State::Ready, None)]
    );
    let is_abandoned = |overdue: i64, grace: i64| {
        let metadata = json!({"deletionTimestamp": seconds_ago(overdue), "deletionGracePeriodSeconds": grace});
        pod(metadata, "db-data-0", ready()).is_abandoned
    };
    assert_eq!([is_abandoned(59, 120), is_abandoned(60, 120), is_abandoned(60, 0)], [false, true, false]);
}

#[test]
fn the_version_is_the_images_tag() {
    let digest = "sha256:0123456789abcdef";
    assert_eq!(report::version("host:5000/tickwell:1.2"), "1.2");
    assert_eq!(report::version("host:5000/tickwell"), "latest");
    assert_eq!(report::version(&format!("tickwell:1.2@{digest}")), "1.2");
    assert_eq!(report::version(&format!("tickwell@{digest}")), "sha256:0123456789ab");
}
