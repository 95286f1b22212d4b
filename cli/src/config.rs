//! The `--config` file. Its keys are `serve`'s flags, so it is turned into flags and checked as they are.

use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use clap::parser::ValueSource;
use clap::{ArgMatches, Args};
use tickwell_model::{Error, Result, names};
use toml::de::{DeTable, DeValue};

use crate::args::ServeArgs;

const MAX_FILE_BYTES: u64 = 1 << 20;

/// The file's settings as `--name=value`, less those that a flag or a variable in `given` overrides.
pub fn read_flags(path: &Path, given: &ArgMatches) -> Result<Vec<OsString>> {
    let text = read_text(path)?;
    let line_at = |offset: usize| text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1;
    let table = DeTable::parse(&text).map_err(|error| {
        let line = line_at(error.span().map_or(0, |span| span.start));
        Error::invalid(format!("line {line}: {}", error.message()))
    })?;
    let mut flags = Vec::new();
    for (key, value) in table.get_ref() {
        let flag = to_flag(key.get_ref(), value.get_ref(), given);
        flags.extend(flag.map_err(|error| error.context(format!("line {}", line_at(key.span().start))))?);
    }
    Ok(flags)
}

fn read_text(path: &Path) -> Result<String> {
    let mut text = String::new();
    File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_string(&mut text)?;
    if text.len() as u64 > MAX_FILE_BYTES {
        return Err(Error::invalid("the file is over 1 MiB, too large for a configuration"));
    }
    Ok(text)
}

fn to_flag(key: &str, value: &DeValue<'_>, given: &ArgMatches) -> Result<Option<OsString>> {
    let name = key.replace('_', "-");
    if name.contains("password") {
        return Err(Error::invalid("the password is read only from the variable TICKWELL_ADMIN_PASSWORD"));
    }
    let serve = ServeArgs::augment_args(clap::Command::new("serve"));
    let settings = || serve.get_arguments().filter(|setting| setting.get_id() != "config");
    let Some(setting) = settings().find(|setting| setting.get_long() == Some(&name)) else {
        let hint = names::suggestion(&name, settings().filter_map(clap::Arg::get_long));
        return Err(Error::invalid(format!("'{key}' is not a setting{hint}")));
    };
    let value = match value {
        DeValue::String(text) => text.to_string(),
        DeValue::Integer(number) => number.to_string(),
        DeValue::Boolean(switch) if name.starts_with("enable-") => switch.to_string(),
        _ => return Err(Error::invalid(format!("the value of '{key}' must be text in quotes"))),
    };
    let overridden = given.value_source(setting.get_id().as_str()) > Some(ValueSource::DefaultValue);
    Ok((!overridden).then(|| format!("--{name}={value}").into()))
}
