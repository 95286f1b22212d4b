//! The `tickwell` binary: a node, and the commands that talk to one.

mod allocator;
mod args;
mod client;
mod config;
mod demo;
mod editor;
mod import;
mod job;
mod output;
mod process;
mod run;
mod serve;
mod sql;
mod terminal;

use std::process::ExitCode;
use std::thread;

use tickwell_model::{Error, Result};

use crate::args::Command;

/// Planning recurses over a statement's tree. Pages of a stack that are never touched cost nothing.
const STACK_BYTES: usize = 16 << 20;

fn main() -> ExitCode {
    match args::parse().and_then(run_on_large_stack) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            if args::is_for_a_node() {
                terminal::last_line(&error)
            } else {
                terminal::error(&error)
            }
            ExitCode::FAILURE
        }
    }
}

/// The main thread's stack is whatever the parent process chose, so commands do not run on it.
fn run_on_large_stack(command: Command) -> Result<()> {
    allocator::avoid_huge_pages();
    process::prepare();
    let thread = thread::Builder::new().name("command".to_owned()).stack_size(STACK_BYTES).spawn(|| run(command))?;
    thread.join().map_err(|_| Error::internal("the command stopped at an internal fault"))?
}

fn run(command: Command) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().thread_stack_size(STACK_BYTES).build()?;
    let outcome = runtime.block_on(async {
        match command {
            Command::Serve(args) => serve::run(args).await,
            Command::Demo(args) => demo::run(args).await,
            Command::Sql(args) => sql::run(args).await,
            Command::Run(args) => run::run(args).await,
            Command::Import(args) => import::run(args).await,
        }
    });
    // Every command has closed its node by now. What is left, such as a blocked read of a pipe, must not delay the exit.
    runtime.shutdown_background();
    outcome
}
