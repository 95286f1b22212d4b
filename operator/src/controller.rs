//! The watches, and when a resource gets its next pass.
//!
//! Watches carry only metadata, and serve only to start a pass, which reads what it needs from the API server. So no
//! decision rests on a stale cache, no Secret is held, and a resource that cannot be parsed cannot break a watch.

mod api;
mod memory;
mod observe;
mod pass;
mod rival;
mod secrets;
mod write;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::{FutureExt, StreamExt, TryStreamExt};
use kube::api::{ApiResource, DynamicObject, PartialObjectMeta};
use kube::runtime::controller::{self, Action, Controller};
use kube::runtime::reflector::{self, ObjectRef};
use kube::runtime::{Predicate, WatchStreamExt, predicates, watcher};
use kube::{Api, Client, ResourceExt};

use self::api::{Failure, Kind};
pub use self::api::{Kinds, describe};
use self::memory::Memory;
use crate::leader::Leadership;
use crate::metrics::Metrics;
use crate::names;

const CONCURRENT_PASSES: u16 = 8;
/// A pod's start is several events in a row.
const DEBOUNCE: Duration = Duration::from_millis(200);
const PASS_TIMEOUT: Duration = Duration::from_secs(60);
/// For what a watch missed, such as a deletion while it was broken.
const RESYNC: Duration = Duration::from_secs(600);
/// Metadata can be large: `kubectl apply` keeps a copy of the whole object in it.
const PAGE_SIZE: u32 = 100;

type Metadata = PartialObjectMeta<DynamicObject>;

pub struct Settings {
    pub client: Client,
    pub kinds: Kinds,
    /// The one namespace to serve.
    pub namespace: Option<String>,
    /// The namespace and name of this operator's Lease, with a slash between.
    pub lease: String,
    pub default_image: String,
    pub leadership: Arc<Leadership>,
    pub metrics: Arc<Metrics>,
}

struct Context {
    settings: Arc<Settings>,
    memory: Memory,
}

/// Runs until it is dropped, which also cancels the passes under way.
pub async fn run(settings: Arc<Settings>) {
    let memory = Memory::new(Arc::clone(&settings.metrics));
    let context = Arc::new(Context { settings: Arc::clone(&settings), memory });
    let resource = settings.kinds.resource(Kind::Cluster);
    let watch = |kind: Kind, config: watcher::Config| {
        let api = match &settings.namespace {
            Some(namespace) => Api::namespaced_with(settings.client.clone(), namespace, &settings.kinds.resource(kind)),
            None => Api::<Metadata>::all_with(settings.client.clone(), &settings.kinds.resource(kind)),
        };
        watcher(api, config.page_size(PAGE_SIZE)).modify(|object| {
            object.metadata.managed_fields = None;
            object.annotations_mut().retain(|key, _| key.starts_with("tickwell.io/"));
        })
    };

    let writer = reflector::store::Writer::<Metadata>::new(resource.clone());
    let store = writer.as_reader();
    let forget_deleted = {
        let (context, store) = (Arc::clone(&context), store.clone());
        move |event: &watcher::Event<Metadata>| {
            if matches!(event, watcher::Event::Delete(_) | watcher::Event::InitDone) {
                context.memory.retain(store.state().iter().map(|object| key(object)).collect());
            }
        }
    };
    let resources = watch(Kind::Cluster, watcher::Config::default()).reflect(writer).inspect_ok(forget_deleted);
    // A pass must not be started by its own status, or an error whose wording varies would skip the back-off.
    let inputs = predicates::generation.combine(predicates::annotations);
    let resources = resources.applied_objects().predicate_filter(inputs, Default::default());
    let mut controller = Controller::for_stream_with(resources, store, resource.clone())
        .with_config(controller::Config::default().concurrency(CONCURRENT_PASSES).debounce(DEBOUNCE));

    let managed = watcher::Config::default().labels(&format!("{}={}", names::MANAGED_BY_LABEL, names::MANAGER));
    for kind in [Kind::StatefulSet, Kind::Pod, Kind::Service, Kind::ConfigMap, Kind::Budget, Kind::Claim, Kind::Secret]
    {
        // The user's Secrets have none of our labels.
        let config = if kind == Kind::Secret { watcher::Config::default() } else { managed.clone() };
        let (context, resource) = (Arc::clone(&context), resource.clone());
        let concerned = move |object: Metadata| concerned(&context, &resource, kind, &object);
        let changes = watch(kind, config).touched_objects();
        controller = controller.watches_stream_with(changes, concerned, settings.kinds.resource(kind));
    }

    let never_fails = |_, error: &Infallible, _| match *error {};
    let mut outcomes =
        controller.run(|object, context| reconcile(object, context).map(Ok), never_fails, context).boxed();
    while let Some(outcome) = outcomes.next().await {
        match outcome {
            // The server has dropped the history that a quiet watch would resume from, which is routine.
            Err(controller::Error::QueueError(watcher::Error::WatchError(status))) if status.code == 410 => {}
            Err(controller::Error::QueueError(error)) => {
                settings.metrics.watch_errors.inc();
                tracing::warn!("a watch failed and will start again: {}", describe_watch(&error));
            }
            _ => {}
        }
    }
}

fn concerned(context: &Context, resource: &ApiResource, kind: Kind, object: &Metadata) -> Vec<ObjectRef<Metadata>> {
    let (namespace, name) = key(object);
    let owners = match kind {
        Kind::Secret => context.memory.readers_of(&namespace, &name),
        _ => object.labels().get(names::INSTANCE_LABEL).cloned().into_iter().collect(),
    };
    owners.iter().map(|name| ObjectRef::new_with(name, resource.clone()).within(&namespace)).collect()
}

async fn reconcile(object: Arc<Metadata>, context: Arc<Context>) -> Action {
    let (key, started) = (key(&object), Instant::now());
    let outcome = tokio::time::timeout(PASS_TIMEOUT, pass::run(&context, &key)).await;
    let outcome = outcome.unwrap_or_else(|_| Err(Failure::unavailable("the API server took over a minute")));
    let result = outcome.as_ref().map_or_else(|failure| failure.kind.as_str(), |_| "ok");
    context.settings.metrics.count_pass(result, started.elapsed());
    let wait = match outcome {
        Ok(next) => {
            let backoff = context.memory.back_off(&key, next.polls.then_some((Duration::from_secs(5), RESYNC)));
            [next.within, backoff].into_iter().flatten().min()
        }
        Err(failure) => {
            match failure.kind {
                api::FailureKind::Conflict => tracing::debug!("{}/{}: {}", key.0, key.1, failure.message),
                _ => tracing::warn!("{}/{}: {}", key.0, key.1, failure.message),
            }
            context.memory.back_off(&key, Some(failure.kind.backoff()))
        }
    };
    // Resources that were created together should not come back together for ever.
    Action::requeue(wait.unwrap_or(RESYNC).min(RESYNC).mul_f64(rand::random_range(1.0..1.1)))
}

fn key(object: &Metadata) -> memory::Key {
    (object.namespace().unwrap_or_default(), object.name_any())
}

fn describe_watch(error: &watcher::Error) -> String {
    use watcher::Error::*;
    match error {
        InitialListFailed(error) | WatchStartFailed(error) | WatchFailed(error) => describe(error),
        WatchError(_) | NoResourceVersion => error.to_string(),
    }
}
