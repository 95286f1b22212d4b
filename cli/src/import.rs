//! `tickwell import`. Its options are those of the formats crate, so a new one there is a flag here.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use clap::{Arg, ArgMatches, Args, FromArgMatches};
use indicatif::{ProgressBar, ProgressStyle};
use tickwell_formats::ImportOptions;
use tickwell_model::{Error, Result};

use crate::args::ImportArgs;
use crate::client::Client;
use crate::terminal;

/// The import options that were given, by name.
pub struct ImportFlags(pub Vec<(&'static str, String)>);

impl ImportFlags {
    pub fn options(&self) -> Result<ImportOptions> {
        let mut options = ImportOptions::default();
        self.0.iter().try_for_each(|(name, value)| options.set(name, value))?;
        Ok(options)
    }
}

impl Args for ImportFlags {
    fn augment_args(command: clap::Command) -> clap::Command {
        command.args(ImportOptions::NAMES.iter().map(|&(name, help)| {
            let variable: &str = format!("TICKWELL_{}", name.to_uppercase().replace('-', "_")).leak();
            let flag = Arg::new(name).long(name).env(variable).help(help).value_name("VALUE");
            // As in `--null-values -999,-1` and `--timezone -05:00`.
            flag.allow_hyphen_values(true).help_heading("What is otherwise detected")
        }))
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for ImportFlags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let given = |&(name, _): &(&'static str, _)| Some((name, matches.get_one::<String>(name)?.clone()));
        Ok(Self(ImportOptions::NAMES.iter().filter_map(given).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|flags| *self = flags)
    }
}

/// A file named on the command line.
pub struct InputFile {
    pub name: String,
    pub path: PathBuf,
    /// Whether it can be read only once, and has no size.
    pub is_pipe: bool,
}

impl InputFile {
    fn find(path: PathBuf) -> Result<Self> {
        if path == Path::new("-") {
            return Ok(Self { name: "standard input".to_owned(), path, is_pipe: true });
        }
        let name = path.display().to_string();
        let metadata = fs::metadata(&path).map_err(|error| unreadable(&name, error))?;
        if metadata.is_dir() {
            return Err(Error::invalid(format!(
                "{name} is a folder; name its files, as in {}",
                path.join("*").display()
            )));
        }
        Ok(Self { name, path, is_pipe: !metadata.is_file() })
    }

    pub fn open(&self) -> Result<File> {
        let is_stdin = self.path == Path::new("-");
        let file =
            if is_stdin { io::stdin().as_fd().try_clone_to_owned().map(File::from) } else { File::open(&self.path) };
        file.map_err(|error| unreadable(&self.name, error))
    }

    pub fn copy_to(&self, copy: &mut File) -> Result<()> {
        let copied = io::copy(&mut self.open()?, copy);
        copied
            .map(drop)
            .map_err(|error| Error::from(error).context(format!("cannot copy {} to a temporary file", self.name)))
    }
}

fn unreadable(name: &str, error: io::Error) -> Error {
    Error::from(error).context(format!("cannot read {name}"))
}

pub async fn run(args: ImportArgs) -> Result<()> {
    // Mistakes that need no node are found before a folder is created or a byte is sent.
    args.flags.options()?;
    if args.table.contains('.') && Path::new(&args.table).is_file() {
        return Err(Error::invalid(format!("{} is a file; the table comes first: import TABLE FILE...", args.table)));
    }
    let files = args.files.into_iter().map(InputFile::find).collect::<Result<Vec<_>>>()?;

    let client = Client::connect(args.target).await?;
    let started = Instant::now();
    let progress = Progress::new();
    let outcome = client.import(&args.table, files, &args.flags, progress.clone()).await;
    progress.0.finish_and_clear();
    if let Ok(imported) = &outcome {
        imported.warnings.iter().for_each(terminal::warning);
        imported.notes.iter().for_each(terminal::say);
        let (rows, time) = (terminal::rows(imported.rows), terminal::elapsed(started.elapsed()));
        let new = if imported.created { "the new table " } else { "" };
        terminal::say(format_args!("Imported {rows} into {new}{} ({time})", args.table));
    }
    client.close(outcome.map(drop)).await
}

/// A line on standard error, drawn only if that is a terminal.
#[derive(Clone)]
pub struct Progress(ProgressBar);

impl Progress {
    fn new() -> Self {
        let bar = ProgressBar::no_length().with_style(ProgressStyle::default_spinner());
        bar.enable_steady_tick(Duration::from_millis(100));
        Self(bar)
    }

    /// Starts a step of `total` units, if that is known.
    pub fn begin(&self, step: &'static str, total: Option<u64>) {
        let template =
            if total.is_some() { "{msg} {wide_bar} {percent:>3}% {elapsed}" } else { "{msg} {spinner} {elapsed}" };
        self.0.set_style(ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar()));
        self.0.set_message(step);
        self.set(0, total.unwrap_or(1));
    }

    pub fn set(&self, done: u64, total: u64) {
        self.0.set_length(total);
        self.0.set_position(done);
    }

    pub fn advance(&self, units: u64) {
        self.0.inc(units);
    }
}
