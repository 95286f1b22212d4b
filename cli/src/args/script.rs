//! The flags that concern scripts.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{ArgAction, Args};
use tickwell_gateway::OptionalPort;
use tickwell_model::units::parse_bytes;
use tickwell_model::{Error, Result};
use tickwell_runtime::NodeConfig;

use super::{Target, duration_within, parse_address};

const LONGEST_JOB: Duration = Duration::from_secs(365 * 86_400);

#[derive(Args)]
pub struct RunArgs {
    /// A script in DolphinDB's language, or if it ends in .js a MapReduce job; - is standard input. With none: standard input, or at a terminal a shell
    pub file: Option<PathBuf>,
    /// Whether a MapReduce job uses the node's cache of results
    #[arg(long, env = "TICKWELL_CACHE", value_name = "BOOL", default_value_t = true, action = ArgAction::Set)]
    pub cache: bool,
    #[command(flatten)]
    pub target: Target,
    #[command(flatten)]
    pub script: ScriptArgs,
}

impl RunArgs {
    pub fn is_job(&self) -> bool {
        self.file.as_deref().and_then(Path::extension).is_some_and(|extension| extension.eq_ignore_ascii_case("js"))
    }
}

#[derive(Args)]
pub struct ScriptArgs {
    /// The folder in which scripts' `use` finds modules [default: home/modules in the data folder]
    #[arg(long, env = "TICKWELL_MODULES_DIR", value_name = "DIR")]
    modules_dir: Option<PathBuf>,
    /// Whether scripts may run the system's commands with `shell`
    #[arg(long, env = "TICKWELL_ENABLE_SHELL", value_name = "BOOL", default_value_t = false, action = ArgAction::Set)]
    enable_shell: bool,
    /// The longest that a MapReduce job may run [default: --query-timeout, or else 1h]
    #[arg(long, env = "TICKWELL_JOB_TIMEOUT", value_name = "DURATION", value_parser = parse_job_timeout)]
    job_timeout: Option<Duration>,
    /// The memory for the values of a MapReduce script, and of each of its tasks [default: 256MiB]
    #[arg(long, env = "TICKWELL_JOB_MEMORY_LIMIT", value_name = "SIZE", value_parser = parse_job_memory)]
    job_memory_limit: Option<usize>,
    /// The room in the data folder for MapReduce results; 0 turns the cache off [default: 1GiB]
    #[arg(long, env = "TICKWELL_JOB_CACHE", value_name = "SIZE", value_parser = parse_bytes)]
    job_cache: Option<usize>,
}

impl ScriptArgs {
    /// Their names in clap.
    pub(super) const IDS: [&str; 5] = ["modules_dir", "enable_shell", "job_timeout", "job_memory_limit", "job_cache"];

    pub fn apply(&self, config: &mut NodeConfig) {
        config.modules_dir = self.modules_dir.clone();
        config.enable_shell = self.enable_shell;
        let limits = &mut config.job_limits;
        limits.timeout = self.job_timeout.or(config.query_timeout).unwrap_or(limits.timeout).min(LONGEST_JOB);
        limits.memory_bytes = self.job_memory_limit.unwrap_or(limits.memory_bytes);
        limits.cache_bytes = self.job_cache.map_or(limits.cache_bytes, |bytes| bytes as u64);
    }
}

fn parse_job_timeout(text: &str) -> Result<Duration> {
    duration_within(text, Duration::from_millis(1), LONGEST_JOB)
}

fn parse_job_memory(text: &str) -> Result<usize> {
    Some(parse_bytes(text)?).filter(|bytes| *bytes >= 1 << 20).ok_or_else(|| Error::invalid("it must be at least 1MiB"))
}

pub(super) fn parse_optional_port(text: &str) -> Result<OptionalPort> {
    if text == "off" { Ok(OptionalPort::Off) } else { parse_address(text).map(OptionalPort::At) }
}
