//! Submitting jobs, and asking after them.

use std::sync::Arc;

use tickwell_script_language::Interpreter;
use tickwell_script_value::{Blob, Call, Context, Dict, Function, Library, Result, Scalar, Type, Value, ensure};

use super::{Job, Jobs};
use crate::caller::Run;
use crate::{Caller, Task, Transcript};
use tickwell_script_value::report::{self, Report};

const MAX_ID_BYTES: usize = 255;
const MAX_MESSAGE_BYTES: usize = 256 << 10;
/// Longer messages are returned as a BLOB.
const MAX_STRING_BYTES: usize = 65_535;

pub(crate) fn register(library: &mut Library) {
    library.add("submitJob(jobId, jobDesc, jobDef, args...)", |call| submit(call, Task::new("job"), None, 2));
    library.add("submitJobEx(jobId, jobDesc, priority, parallelism, jobDef, args...)", |call| {
        submit(call, ranked(call)?, None, 4)
    });
    library.add("submitJobEx2(jobId, jobDesc, priority, parallelism, onComplete, jobDef, args...)", |call| {
        submit(call, ranked(call)?, Some(call.function(4)?), 5)
    });
    library.add("getJobStatus(jobId)", |call| {
        let job = find(call)?;
        statuses(call, &[job])
    });
    library.add("getRecentJobs([n])", |call| {
        let count = call.optional(0, Call::count)?.unwrap_or(usize::MAX);
        let jobs = Caller::of(call)?.engine().jobs.recent(count);
        statuses(call, &jobs)
    });
    library.add("getJobReturn(jobId, [blocking=false])", |call| find(call)?.result(call.flag(1, false)?));
    library.add("getJobMessage(jobId)", |call| {
        let text = find(call)?.messages.text();
        Ok(if text.len() > MAX_STRING_BYTES { Scalar::Blob(Blob::from(text.as_bytes())).into() } else { text.into() })
    });
    library.add("cancelJob(jobId)", |call| {
        let caller = Caller::of(call)?;
        for id in call.texts(0)? {
            match caller.engine().jobs.find(&id) {
                Ok(job) => caller.engine().jobs.cancel(&job),
                Err(error) => caller.warn(format!("cancelJob: {error}")),
            }
        }
        Ok(Value::Nothing)
    });
    library.add("getJobStat()", |call| {
        let load = Caller::of(call)?.engine().load();
        let counts = [
            ("queuedLocalTasks", 0),
            ("runningLocalTasks", load.running_scripts),
            ("queuedJobs", load.queued_jobs),
            ("runningJobs", load.running_jobs),
            ("queuedRemoteTasks", 0),
        ];
        Ok(Dict::record(counts.map(|(name, count)| (name, count.into()))).into())
    });
}

fn find(call: &mut Call) -> Result<Arc<Job>> {
    Caller::of(call)?.engine().jobs.find(&call.text(0)?)
}

fn ranked(call: &Call) -> Result<Task> {
    let within = |at, most: usize, wanted| {
        call.count(at)
            .ok()
            .filter(|count| *count <= most)
            .map(|count| count as i32)
            .ok_or_else(|| call.wrong(at, wanted))
    };
    let mut task = Task::new("job");
    task.priority = within(2, 9, "an integer from 0 to 9")?;
    task.parallelism = within(3, usize::MAX, "a positive integer")?;
    ensure!(task.parallelism > 0, "parallelism must be a positive integer, not 0");
    Ok(task)
}

/// The function is the argument at `function_at`, and its own follow it.
fn submit(call: &mut Call, mut task: Task, on_complete: Option<Function>, function_at: usize) -> Result<Value> {
    let (id, function) = (call.text(0)?, call.function(function_at)?);
    ensure!((1..=MAX_ID_BYTES).contains(&id.len()), "jobId must have 1 to {MAX_ID_BYTES} bytes");
    let description = call.optional(1, Call::text)?.filter(|text| !text.is_empty());
    task.describe(description.as_deref().unwrap_or(function.name()));
    let messages = Transcript::of_at_most(MAX_MESSAGE_BYTES);
    let printed = messages.clone();
    task.printer = Some(Arc::new(move |line| note(&printed, line)));

    let (submitter, mut arguments) = (Caller::of(call)?, call.rest(function_at + 1).to_vec());
    let mut interpreter = Interpreter::of(call)?.fork();
    let caller = Caller::attach(submitter.engine(), submitter.session_id, submitter.origin(), &mut interpreter);
    let work = move |job: &Job| {
        let description = job.run.task.description();
        note(&job.messages, &format!("Start the job [{}]: {description}", job.id));
        interpreter.set_cancel_flag(job.run.flag());
        let outcome = caller.perform(&job.run, || interpreter.call(&function, &mut arguments));
        if let Some(callback) = on_complete {
            let result = outcome.clone().unwrap_or_else(|error| error.message().into());
            let mut arguments = [job.id.as_str().into(), description.into(), outcome.is_ok().into(), result];
            // The callback must also hear of a cancellation. A second one ends it.
            job.run.resume();
            let called = caller.perform(&job.run, || interpreter.call(&callback, &mut arguments));
            called.err().into_iter().for_each(|error| note(&job.messages, &format!("onComplete failed: {error}")));
        }
        caller.take_warnings().iter().for_each(|warning| note(&job.messages, &format!("warning: {warning}")));
        match &outcome {
            Ok(_) => note(&job.messages, "The job is done."),
            Err(error) => note(&job.messages, &format!("The job failed: {error}")),
        }
        outcome
    };
    Jobs::submit(submitter.engine(), &id, submitter.origin(), Run::new(task), messages, Box::new(work)).map(Value::from)
}

fn note(messages: &Transcript, line: &str) {
    messages.add(&format!("{} {line}", chrono::Utc::now().format("%Y-%m-%d %H:%M:%S%.6f")));
}

fn statuses(call: &mut Call, jobs: &[Arc<Job>]) -> Result<Value> {
    let node = Caller::of(call)?.engine().system.name();
    // Read together, so that a job that has an end also has its error.
    let with_progress = |job: &Arc<Job>| {
        let progress = job.progress.lock();
        (Arc::clone(job), progress.started_ms, progress.ended_ms, progress.error.as_ref().map(ToString::to_string))
    };
    Report::new(&jobs.iter().map(with_progress).collect::<Vec<_>>())
        .column("node", Type::String, &|_| node.as_str().into())
        .column("userID", Type::String, &|(job, ..)| job.origin.user.clone().unwrap_or_default().into())
        .column("jobId", Type::String, &|(job, ..)| job.id.as_str().into())
        .column("rootJobId", Type::Uuid, &|(job, ..)| Scalar::Bits(Type::Uuid, job.run.id))
        .column("jobDesc", Type::String, &|(job, ..)| job.run.task.description().into())
        .column("priority", Type::Int, &|(job, ..)| job.run.task.priority.into())
        .column("parallelism", Type::Int, &|(job, ..)| job.run.task.parallelism.into())
        .column("clientIp", Type::IpAddr, &|(job, ..)| report::ip(job.origin.peer))
        .column("clientPort", Type::Int, &|(job, ..)| report::port(job.origin.peer))
        .column("receivedTime", Type::Timestamp, &|(job, ..)| report::time(Some(job.run.received_ms)))
        .column("startTime", Type::Timestamp, &|(_, started, ..)| report::time(*started))
        .column("endTime", Type::Timestamp, &|(.., ended, _)| report::time(*ended))
        .column("errorMsg", Type::String, &|(.., error)| error.as_deref().unwrap_or_default().into())
        .finish()
}
