//! The flags that concern scripts.

use std::path::PathBuf;

use clap::{ArgAction, Args};
use tickwell_gateway::OptionalPort;
use tickwell_model::Result;
use tickwell_runtime::NodeConfig;

use super::{Target, parse_address};

#[derive(Args)]
pub struct RunArgs {
    /// A script in DolphinDB's language; - is standard input. With none: standard input, or at a terminal a shell
    pub file: Option<PathBuf>,
    #[command(flatten)]
    pub target: Target,
    #[command(flatten)]
    pub script: ScriptArgs,
}

#[derive(Args)]
pub struct ScriptArgs {
    /// The folder in which scripts' `use` finds modules [default: home/modules in the data folder]
    #[arg(long, env = "TICKWELL_MODULES_DIR", value_name = "DIR")]
    modules_dir: Option<PathBuf>,
    /// Whether scripts may run the system's commands with `shell`
    #[arg(long, env = "TICKWELL_ENABLE_SHELL", value_name = "BOOL", default_value_t = false, action = ArgAction::Set)]
    enable_shell: bool,
}

impl ScriptArgs {
    pub fn apply(&self, config: &mut NodeConfig) {
        config.modules_dir = self.modules_dir.clone();
        config.enable_shell = self.enable_shell;
    }
}

pub(super) fn parse_optional_port(text: &str) -> Result<OptionalPort> {
    if text == "off" { Ok(OptionalPort::Off) } else { parse_address(text).map(OptionalPort::At) }
}
