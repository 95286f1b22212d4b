//! Calls to the API server, and the kinds of their failure. Every write is counted, and needs the lease.

use std::error::Error;
use std::time::Duration;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::{ConfigMap, PersistentVolumeClaim, Pod, Secret, Service};
use k8s_openapi::api::events::v1::Event;
use kube::Client;
use kube::api::{ApiResource, DeleteParams, DynamicObject, GetParams, GroupVersionKind, ListParams};
use kube::api::{Patch, PatchParams, PostParams, Preconditions, Request, Resource};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::Settings;
use crate::desired::Platform;
use crate::names::MANAGER;
use crate::problem::{Problem, Reason, one_line};
use crate::resource::TickwellCluster;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Kind {
    Cluster,
    StatefulSet,
    Pod,
    Service,
    ConfigMap,
    Budget,
    Claim,
    Secret,
    Lease,
    Event,
    /// Events as Kubernetes' own controllers write them.
    CoreEvent,
}

/// The versions that this API server has.
pub struct Kinds {
    pub(super) platform: Platform,
}

impl Kinds {
    /// The error says what to do.
    pub async fn discover(client: &Client) -> Result<Self, String> {
        let unusable = |error: &kube::Error| format!("cannot use the API server: {}", describe(error));
        let has = async |api_version: &str, plural: &str| match client.list_api_group_resources(api_version).await {
            Ok(list) => Ok(list.resources.iter().any(|resource| resource.name == plural)),
            Err(kube::Error::Api(status)) if status.code == 404 => Ok(false),
            Err(error) => Err(unusable(&error)),
        };
        if !has("tickwell.io/v1alpha1", "tickwellclusters").await? {
            return Err("the CRD is not installed; run `tickwell-operator crd | kubectl apply -f -`".to_owned());
        }
        let version = client.apiserver_version().await.map_err(|error| unusable(&error))?;
        // Some providers add a suffix, as in "31+".
        let minor: u32 = version.minor.trim_end_matches(|c: char| !c.is_ascii_digit()).parse().unwrap_or(0);
        let platform = Platform {
            has_policy_v1: has("policy/v1", "poddisruptionbudgets").await?,
            evicts_unhealthy_pods: minor >= 27,
            assigns_users: has("security.openshift.io/v1", "securitycontextconstraints").await?,
        };
        Ok(Self { platform })
    }

    pub(super) fn resource(&self, kind: Kind) -> ApiResource {
        match kind {
            Kind::Cluster => ApiResource::erase::<TickwellCluster>(&()),
            Kind::StatefulSet => ApiResource::erase::<StatefulSet>(&()),
            Kind::Pod => ApiResource::erase::<Pod>(&()),
            Kind::Service => ApiResource::erase::<Service>(&()),
            Kind::ConfigMap => ApiResource::erase::<ConfigMap>(&()),
            Kind::Budget => ApiResource::from_gvk(&GroupVersionKind::gvk(
                "policy",
                self.platform.policy_version(),
                "PodDisruptionBudget",
            )),
            Kind::Claim => ApiResource::erase::<PersistentVolumeClaim>(&()),
            Kind::Secret => ApiResource::erase::<Secret>(&()),
            Kind::Lease => ApiResource::erase::<Lease>(&()),
            Kind::Event => ApiResource::erase::<Event>(&()),
            Kind::CoreEvent => ApiResource::erase::<k8s_openapi::api::core::v1::Event>(&()),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum FailureKind {
    /// The object changed after it was read.
    Conflict,
    Unavailable,
    /// Someone must change the spec, a quota or a permission.
    Rejected,
}

impl FailureKind {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Conflict => "conflict",
            Self::Unavailable => "unavailable",
            Self::Rejected => "rejected",
        }
    }

    /// The first wait and the longest.
    pub fn backoff(self) -> (Duration, Duration) {
        match self {
            Self::Conflict => (Duration::from_millis(100), Duration::from_secs(10)),
            Self::Unavailable => (Duration::from_secs(1), Duration::from_secs(60)),
            Self::Rejected => (Duration::from_secs(10), Duration::from_secs(300)),
        }
    }
}

#[derive(Debug)]
pub(super) struct Failure {
    pub kind: FailureKind,
    pub message: String,
}

impl Failure {
    pub fn unavailable(message: &str) -> Self {
        Self { kind: FailureKind::Unavailable, message: message.to_owned() }
    }

    fn new(what: String, error: &kube::Error) -> Self {
        let kind = match error {
            kube::Error::Api(status) => match status.code {
                404 | 409 => FailureKind::Conflict,
                400 | 403 | 413 | 422 => FailureKind::Rejected,
                // How server-side apply reports an unknown field.
                500 if status.message.contains("typed patch") => FailureKind::Rejected,
                _ => FailureKind::Unavailable,
            },
            _ => FailureKind::Unavailable,
        };
        Self { kind, message: one_line(&format!("cannot {what}: {}", describe(error))) }
    }

    /// A conflict is over by the next pass, and not worth reporting.
    pub fn problem(&self) -> Option<Problem> {
        match self.kind {
            FailureKind::Conflict => None,
            FailureKind::Unavailable => Some(Problem::new(Reason::ApiError, &self.message)),
            FailureKind::Rejected => Some(Problem::new(Reason::Rejected, &self.message)),
        }
    }
}

/// The server's message, or else the root cause.
pub fn describe(error: &kube::Error) -> String {
    match error {
        kube::Error::Api(status) => status.message.clone(),
        // The parser would quote the reply, which may be a Secret.
        kube::Error::SerdeError(_) => "the reply is malformed".to_owned(),
        _ => {
            let causes = std::iter::successors(Some(error as &dyn Error), |error| (*error).source());
            causes.take(10).last().map(ToString::to_string).unwrap_or_default()
        }
    }
}

/// The objects of one namespace.
#[derive(Clone, Copy)]
pub(super) struct Namespace<'a> {
    pub settings: &'a Settings,
    pub name: &'a str,
}

impl Namespace<'_> {
    pub async fn get<T: DeserializeOwned>(&self, kind: Kind, name: &str) -> Result<Option<T>, Failure> {
        let request = self.request(kind).get(name, &GetParams::default()).map_err(kube::Error::BuildRequest);
        match async { self.settings.client.request(request?).await }.await {
            Err(kube::Error::Api(status)) if status.code == 404 => Ok(None),
            found => found.map(Some).map_err(|error| self.failure("read", kind, name, &error)),
        }
    }

    pub async fn list<T: DeserializeOwned>(&self, kind: Kind, params: &ListParams) -> Result<Vec<T>, Failure> {
        #[derive(serde::Deserialize)]
        struct List<T> {
            items: Option<Vec<T>>,
        }
        let request = self.request(kind).list(params).map_err(kube::Error::BuildRequest);
        let list: Result<List<T>, _> = async { self.settings.client.request(request?).await }.await;
        list.map(|list| list.items.unwrap_or_default()).map_err(|error| self.failure("list", kind, "objects", &error))
    }

    pub async fn create(&self, kind: Kind, object: &Value) -> Result<Value, Failure> {
        let request = self.request(kind).create(&post_params(), object.to_string().into_bytes());
        self.write("create", kind, name_of(object), request).await
    }

    pub async fn apply(&self, kind: Kind, object: &Value) -> Result<Value, Failure> {
        let request =
            self.request(kind).patch(name_of(object), &PatchParams::apply(MANAGER).force(), &Patch::Apply(object));
        self.write("apply", kind, name_of(object), request).await
    }

    /// Changes part of the spec of `live`, and of no later object of its name.
    pub async fn patch(&self, kind: Kind, live: &Value, spec: Value) -> Result<Value, Failure> {
        let params = PatchParams { field_manager: Some(MANAGER.to_owned()), ..PatchParams::default() };
        let patch = Patch::Merge(serde_json::json!({"metadata": {"uid": live["metadata"]["uid"]}, "spec": spec}));
        self.write("patch", kind, name_of(live), self.request(kind).patch(name_of(live), &params, &patch)).await
    }

    /// It fails if the resource has changed since it was read.
    pub async fn replace_status(&self, resource: &Value) -> Result<Value, Failure> {
        let (name, body) = (name_of(resource), resource.to_string().into_bytes());
        let request = self.request(Kind::Cluster).replace_subresource("status", name, &post_params(), body);
        self.write("update", Kind::Cluster, name, request).await
    }

    pub async fn delete_pod(&self, name: &str, uid: &str, grace_period_seconds: Option<u32>) -> Result<Value, Failure> {
        let preconditions = Some(Preconditions { uid: Some(uid.to_owned()), resource_version: None });
        let params = DeleteParams { preconditions, grace_period_seconds, ..DeleteParams::default() };
        self.write("delete", Kind::Pod, name, self.request(Kind::Pod).delete(name, &params)).await
    }

    async fn write(
        &self,
        verb: &'static str,
        kind: Kind,
        name: &str,
        request: Result<axum::http::Request<Vec<u8>>, kube::core::request::Error>,
    ) -> Result<Value, Failure> {
        // After a freeze, this task may run before the one that notices that the lease has ended.
        if !self.settings.leadership.is_held() {
            return Err(Failure::unavailable("this operator no longer leads"));
        }
        self.settings.metrics.count_write(self.settings.kinds.resource(kind).kind, verb);
        let reply = async { self.settings.client.request(request.map_err(kube::Error::BuildRequest)?).await };
        reply.await.map_err(|error| self.failure(verb, kind, name, &error))
    }

    fn request(&self, kind: Kind) -> Request {
        Request::new(DynamicObject::url_path(&self.settings.kinds.resource(kind), Some(self.name)))
    }

    fn failure(&self, verb: &str, kind: Kind, name: &str, error: &kube::Error) -> Failure {
        Failure::new(format!("{verb} the {} {name}", self.settings.kinds.resource(kind).kind), error)
    }
}

pub(super) fn name_of(object: &Value) -> &str {
    object["metadata"]["name"].as_str().unwrap_or_default()
}

fn post_params() -> PostParams {
    PostParams { field_manager: Some(MANAGER.to_owned()), dry_run: false }
}
