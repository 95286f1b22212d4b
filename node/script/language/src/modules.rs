//! Modules: files of definitions, read once for all sessions.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tickwell_script_value::{Error, Result, ensure};

use crate::ast::{MapReduce, StatementKind};
use crate::lexer::TokenKind;
use crate::parser::Parser;
use crate::session::{Functions, Session};
use crate::{Environment, code};

const MAX_SCRIPT_BYTES: u64 = 64 << 20;
const MAX_USE_DEPTH: usize = 32;

#[derive(Default)]
pub struct Module {
    /// Those of the modules that it uses are included.
    pub functions: Functions,
    pub map_reduces: Vec<Arc<MapReduce>>,
}

pub fn read_script(path: &Path) -> Result<String> {
    let failed = |error: std::io::Error| {
        let message = format!("Can't read {}: {error}", path.display());
        if error.kind() == std::io::ErrorKind::NotFound { Error::not_found(message) } else { Error::invalid(message) }
    };
    // Opening a pipe would wait for ever.
    ensure!(path.metadata().map_err(failed)?.is_file(), "{} is not a file", path.display());
    let mut text = String::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_SCRIPT_BYTES + 1).read_to_string(&mut text))
        .map_err(failed)?;
    ensure!(text.len() as u64 <= MAX_SCRIPT_BYTES, "{} is longer than {MAX_SCRIPT_BYTES} bytes", path.display());
    Ok(text)
}

fn file_of(folder: &Path, name: &str) -> Result<PathBuf> {
    ensure!(name.split("::").all(code::is_plain_name), "'{name}' is not the name of a module");
    Ok(folder.join(name.replace("::", "/")).with_extension("dos"))
}

impl Environment {
    fn module_file(&self, name: &str) -> Result<PathBuf> {
        let folder = self.modules_folder.read().clone();
        file_of(
            &folder.ok_or_else(|| Error::not_found(format!("Can't find module {name}: there is no modules folder")))?,
            name,
        )
    }

    pub(crate) fn has_module_file(&self, name: &str) -> bool {
        self.module_file(name).is_ok_and(|path| path.is_file())
    }
}

impl Session {
    pub fn load_module(&self, name: &str) -> Result<Arc<Module>> {
        if let Some(module) = self.environment.modules.read().get(name) {
            return Ok(module.clone());
        }
        self.read_module(name, &self.environment.module_file(name)?)
    }

    pub fn load_module_from(&self, name: &str, folder: &Path) -> Result<Arc<Module>> {
        self.read_module(name, &file_of(folder, name)?)
    }

    fn read_module(&self, name: &str, path: &Path) -> Result<Arc<Module>> {
        ensure!(!self.loading.iter().any(|outer| **outer == *name), "Module {name} uses itself");
        ensure!(self.loading.len() < MAX_USE_DEPTH, "Modules use one another more than {MAX_USE_DEPTH} deep");
        if !path.is_file() {
            return Err(Error::not_found(format!("Can't find module {name}: there is no file {}", path.display())));
        }
        let mut session = Self::new(self.environment.clone());
        session.loading = self.loading.iter().cloned().chain([name.into()]).collect();
        let module =
            parse(name, &read_script(path)?, &mut session).map_err(|error| error.context(format!("module {name}")))?;
        let module = Arc::new(module);
        self.environment.modules.write().insert(name.into(), module.clone());
        Ok(module)
    }

    /// Does what `use` does. A module that the session defined itself has no contents to add.
    pub fn import(&mut self, name: Arc<str>, contents: Option<&Module>) {
        if let Some(module) = contents {
            self.functions.extend(module.functions.clone());
            self.map_reduces.extend(module.map_reduces.iter().map(|plan| (plan.function.clone(), plan.clone())));
        }
        if !self.imports.contains(&name) {
            self.imports.push(name);
        }
    }
}

/// Keeps the definitions. As in DolphinDB, a module's other statements never run.
fn parse(name: &str, text: &str, session: &mut Session) -> Result<Module> {
    let mut parser = Parser::new(text, session);
    let mut module = Module::default();
    while parser.peek().kind != TokenKind::End {
        for statement in parser.segment()? {
            match statement.kind {
                StatementKind::Define(name, function) => drop(module.functions.insert(name, function)),
                StatementKind::Use(_, Some(used)) => module.functions.extend(used.functions.clone()),
                StatementKind::MapReduce(plan) => module.map_reduces.push(plan),
                _ => {}
            }
        }
    }
    ensure!(parser.module().as_deref() == Some(name), "The file must start with 'module {name}'");
    Ok(module)
}
