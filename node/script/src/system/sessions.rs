//! Logins, sessions, and the requests that are running in them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tickwell_script_language::Interpreter;
use tickwell_script_value::{Call, Library, Result, Scalar, Type, Value, display};

use super::bytes_of;
use crate::session::State;
use crate::{Caller, Session};
use tickwell_script_value::report::{self, Report};

pub(super) fn register(library: &mut Library) {
    library.add("login(userId, password, [encrypted=false])", |call| {
        // The usual error for a wrong type would quote the password.
        let (user, password) = (call.text(0)?, call.arg(1).as_str().unwrap_or_default().to_owned());
        Caller::of(call)?.login(&user, &password, call.flag(2, false)?)?;
        // Clients, which pass the third argument, take anything but true for a refusal.
        Ok(if call.given(2) { true.into() } else { Value::Nothing })
    });
    library.add("logout([userId], [sessionOnly=true])", logout);
    library.add("isLoggedIn(userId)", |call| {
        let (user, caller) = (call.text(0)?, Caller::of(call)?);
        let is_theirs = |caller: &Caller| caller.origin().user.as_deref() == Some(&user);
        Ok((is_theirs(&caller) || sessions(&caller).iter().any(|session| is_theirs(&session.0.caller))).into())
    });
    library.add("getCurrentSessionAndUser()", |call| {
        let caller = Caller::of(call)?;
        let peer = caller.origin().peer;
        let ip = display::plain(&report::ip(peer));
        Ok(Value::tuple([caller.session_id.into(), caller.user().into(), ip.into(), report::port(peer).into()]))
    });
    library.add("getSessionMemoryStat()", memory_of_sessions);
    library.add("closeSessions(sessionId)", |call| {
        let (ids, caller) = (call.vector(0)?.ints()?.into_owned(), Caller::of(call)?);
        for session in sessions(&caller).iter().filter(|session| ids.contains(&session.id())) {
            caller.engine().sessions.close(session);
            if !Arc::ptr_eq(&session.0.caller, &caller) {
                session.0.caller.run().inspect(|run| run.cancel());
            }
        }
        Ok(Value::Nothing)
    });
    library.add("getConsoleJobs()", running_requests);
    library.add("cancelConsoleJob(rootJobId)", |call| {
        let ids = call.vector(0)?.cast(Type::Uuid)?;
        let is_named = |id: &u128| ids.as_slice().is_some_and(|ids| ids.contains(id));
        let runs = sessions(&*Caller::of(call)?).into_iter().filter_map(|session| session.0.caller.run());
        runs.filter(|run| is_named(&run.id)).for_each(|run| run.cancel());
        Ok(Value::Nothing)
    });
}

fn sessions(caller: &Caller) -> Vec<Session> {
    caller.engine().sessions.list()
}

fn logout(call: &mut Call) -> Result<Value> {
    let (caller, session_only) = (Caller::of(call)?, call.flag(1, true)?);
    let user = call.optional(0, Call::text)?.map_or_else(|| caller.user(), String::from);
    if user == caller.user() && session_only {
        caller.logout();
    } else {
        let theirs = sessions(&caller).into_iter().filter(|session| session.0.caller.user() == user);
        theirs.for_each(|session| session.0.caller.logout());
    }
    Ok(Value::Nothing)
}

fn memory_of_sessions(call: &mut Call) -> Result<Value> {
    let held = |interpreter: &Interpreter| -> Scalar {
        (interpreter.variables().iter().map(|(_, value)| bytes_of(value)).fold(0, usize::saturating_add) as i64).into()
    };
    let (caller, own) = (Caller::of(call)?, held(Interpreter::of(call)?));
    let size = |session: &Session| match session.0.interpreter.try_lock() {
        Ok(interpreter) => held(&interpreter),
        Err(_) if Arc::ptr_eq(&session.0.caller, &caller) => own.clone(),
        Err(_) => Scalar::Void,
    };
    Report::new(&sessions(&caller))
        .column("userId", Type::String, &|session| session.0.caller.user().into())
        .column("sessionId", Type::Long, &|session| session.id().into())
        .column("memSize", Type::Long, &size)
        .column("remoteIP", Type::IpAddr, &|session| report::ip(session.0.caller.origin().peer))
        .column("remotePort", Type::Int, &|session| report::port(session.0.caller.origin().peer))
        .column("createTime", Type::Timestamp, &|session| report::time(Some(session.0.created_ms)))
        .column("lastActiveTime", Type::Timestamp, &|session| report::time(Some(session.0.active_ms.load(Relaxed))))
        .finish()
}

/// A request is one task, which began when its session was last active.
fn running_requests(call: &mut Call) -> Result<Value> {
    let caller = Caller::of(call)?;
    let node = caller.engine().system.name();
    let running: Vec<_> = sessions(&caller).into_iter().filter_map(|s| Some((s.0.caller.run()?, s.0))).collect();
    let started = |(_, session): &(_, Arc<State>)| report::time(Some(session.active_ms.load(Relaxed)));
    Report::new(&running)
        .column("node", Type::String, &|_| node.as_str().into())
        .column("userID", Type::String, &|(_, session)| session.caller.user().into())
        .column("rootJobId", Type::Uuid, &|(run, _)| Scalar::Bits(Type::Uuid, run.id))
        .column("jobType", Type::String, &|(run, _)| run.task.kind.into())
        .column("desc", Type::String, &|(run, _)| run.task.description().into())
        .column("priority", Type::Int, &|(run, _)| run.task.priority.into())
        .column("parallelism", Type::Int, &|(run, _)| run.task.parallelism.into())
        .column("receiveTime", Type::Timestamp, &|(run, _)| report::time(Some(run.received_ms)))
        .column("sessionId", Type::Long, &|(_, session)| session.caller.session_id.into())
        .column("remoteIP", Type::IpAddr, &|(_, session)| report::ip(session.caller.origin().peer))
        .column("remotePort", Type::Int, &|(_, session)| report::port(session.caller.origin().peer))
        .column("totalTasks", Type::Int, &|_| 1.into())
        .column("finishedTasks", Type::Int, &|_| 0.into())
        .column("runningTask", Type::Int, &|_| 1.into())
        .column("firstTaskStartTime", Type::Timestamp, &started)
        .column("latestTaskStartTime", Type::Timestamp, &started)
        .column("queue", Type::String, &|_| "normal queue".into())
        .finish()
}
