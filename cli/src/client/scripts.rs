//! A script session, on a node in this process or on a running one.

use std::sync::Arc;
use std::time::Duration;

use tickwell_model::Result;
use tickwell_runtime::{Credentials, Node};
use tickwell_script::{Interpreter, Origin, Session, Task};

use super::{Client, Remote};
use crate::terminal;

const GOODBYE_TIMEOUT: Duration = Duration::from_secs(2);

pub enum Scripts<'a> {
    Local(&'a Node, Session),
    /// With the name of the session, if it outlasts a request.
    Remote(&'a Remote, Option<String>),
}

impl<'a> Scripts<'a> {
    /// `is_lasting` keeps the variables from one script to the next.
    pub fn open(client: &'a Client, is_lasting: bool) -> Result<Self> {
        Ok(match client {
            Client::Local(local) => {
                let user = local.node.authenticator().authenticate(&Credentials::None)?;
                Self::Local(&local.node, local.node.scripts().open(Origin::internal(user))?)
            }
            Client::Remote(remote) => {
                Self::Remote(remote, is_lasting.then(|| format!("shell-{:032x}", rand::random::<u128>())))
            }
        })
    }

    /// The text of the script's last value. Dropping the future cancels the script.
    pub async fn run(&self, script: String, print: fn(&str)) -> Result<String> {
        match self {
            Self::Local(node, session) => {
                let mut task = Task::new("script");
                task.describe(&script);
                task.printer = Some(Arc::new(print));
                let work = move |interpreter: &mut Interpreter| {
                    let value = interpreter.run(&script)?;
                    interpreter.terminal_text(&value)
                };
                let outcome = node.run_script(session, task, work).await;
                session.take_warnings().into_iter().for_each(terminal::warning);
                outcome
            }
            Self::Remote(remote, session) => remote.run_script(&script, session.as_deref(), print).await,
        }
    }

    pub async fn close(self) {
        match self {
            // The node ends with this command, and would take its jobs with it.
            Self::Local(node, _) => {
                tokio::select! {
                    biased;
                    () = node.scripts().jobs_ended() => (),
                    _ = tokio::signal::ctrl_c() => (),
                }
            }
            Self::Remote(_, None) => {}
            // If this fails, the node evicts the session in time.
            Self::Remote(remote, Some(name)) => {
                let goodbye = remote.run_script("closeSessions(getCurrentSessionAndUser()[0])", Some(&name), |_| ());
                _ = tokio::time::timeout(GOODBYE_TIMEOUT, goodbye).await;
            }
        }
    }
}
