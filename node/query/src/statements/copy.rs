//! `COPY` between tables and files on the node's machine.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures::TryStreamExt;
use tempfile::NamedTempFile;
use tickwell_formats::{Exporter, ImportOptions, ImportSource, OutputFormat};
use tickwell_model::names::quote;
use tickwell_model::{Error, ErrorKind, Result, TableName};

use super::load::blocking;
use super::{Context, Parameters};
use crate::Reply;
use crate::syntax::{CopySource, Options};

impl Context<'_> {
    pub(super) async fn copy_from(&self, table: TableName, path: String, written: Options) -> Result<Reply> {
        self.check_file_access(&path)?;
        let mut options = ImportOptions::default();
        for (name, value) in written {
            options.set(if name.eq_ignore_ascii_case("format") { "input_format" } else { &name }, &value)?;
        }
        // Opening a pipe or a device could block for ever.
        if !std::fs::metadata(&path).map_err(|error| at(error.into(), &path))?.is_file() {
            return Err(Error::invalid(format!("'{path}' is not a file")));
        }
        let source = ImportSource { path: PathBuf::from(&path), display_name: path };
        let imported = self.import(table, vec![source], options, Arc::new(|_, _| {})).await?;
        let notes = if imported.created { imported.notes } else { Vec::new() };
        Ok(Reply::affected(imported.rows).with_warnings(imported.warnings).with_warnings(notes))
    }

    /// The file appears, or replaces an older one, only when it is complete.
    pub(super) async fn copy_to(
        &self,
        from: CopySource<'_>,
        path: &str,
        options: Options,
        parameters: &Parameters,
    ) -> Result<Reply> {
        self.check_file_access(path)?;
        let format = output_format(path, options)?;
        let mut rows = match from {
            CopySource::Query(query) => self.rows_to_store(query, parameters)?,
            CopySource::Table(name) => self.rows_to_store(
                &format!("SELECT * FROM {}.{}", quote(&name.database), quote(&name.table)),
                parameters,
            )?,
        };
        let target = self.target(Path::new(path)).map_err(|error| at(error, path))?;
        let mut exporter = Exporter::new(format, rows.schema)?;
        let mut file = temporary_beside(&target).map_err(|error| at(error, path))?;
        let mut count = 0;
        while let Some(batch) = rows.batches.try_next().await? {
            count += batch.num_rows() as u64;
            let write = blocking(move || {
                file.write_all(&exporter.write(&batch)?)?;
                Ok((exporter, file))
            });
            (exporter, file) = write.await.map_err(|error| at(error, path))?;
        }
        let finish = blocking(move || {
            file.write_all(&exporter.finish(&[])?)?;
            file.as_file().sync_all()?;
            Ok(file.persist(target).map(drop).map_err(|failure| failure.error)?)
        });
        finish.await.map_err(|error| at(error, path))?;
        Ok(Reply::affected(count))
    }

    fn check_file_access(&self, path: &str) -> Result<()> {
        if !self.session.file_access {
            return Err(Error::new(
                ErrorKind::Forbidden,
                "permission denied: only administrators may COPY to or from the node's files",
            ));
        }
        if path.contains("://") {
            return Err(Error::unsupported(format!(
                "COPY takes a path on the node's machine, not a URL such as '{path}'"
            )));
        }
        Ok(())
    }

    /// `path` with its folder's links resolved. The file itself is renamed over, so a link there is never followed.
    fn target(&self, path: &Path) -> Result<PathBuf> {
        let name = path.file_name().ok_or_else(|| Error::invalid("the path names no file"))?;
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let target = folder.canonicalize()?.join(name);
        // The data folder has the temporary folder in it, and so does a folder that serves as the object store.
        let marker = self.engine.storage.temp_dir().file_name().unwrap_or_default();
        if target.ancestors().any(|folder| folder.join(marker).is_dir()) {
            return Err(Error::new(
                ErrorKind::Forbidden,
                "permission denied: COPY does not write inside a data folder",
            ));
        }
        match std::fs::metadata(&target) {
            Ok(existing) if !existing.is_file() => Err(Error::invalid("something other than a file is there already")),
            _ => Ok(target),
        }
    }
}

fn at(error: Error, path: &str) -> Error {
    let kind = if error.kind() == ErrorKind::Io { ErrorKind::Invalid } else { error.kind() };
    Error::new(kind, format!("'{path}': {error}"))
}

fn temporary_beside(target: &Path) -> Result<NamedTempFile> {
    let create = |path: &Path| std::fs::File::create_new(path);
    // Made by hand so that it has ordinary permissions, where `tempfile` would let only the owner read it.
    Ok(tempfile::Builder::new().prefix(".tickwell-copy-").make_in(target.parent().unwrap_or(target), create)?)
}

fn output_format(path: &str, options: Options) -> Result<OutputFormat> {
    let mut format = OutputFormat::from_extension(Path::new(path));
    for (name, value) in options {
        match name.to_ascii_lowercase().as_str() {
            // A JSON file holds one row a line, whichever way it is asked for, so that it can be read back.
            "format" if value.eq_ignore_ascii_case("json") => format = Some(OutputFormat::JsonLines),
            "format" => format = Some(value.parse()?),
            "header" if value.eq_ignore_ascii_case("true") => {}
            "delimiter" if value == "," => {}
            _ => {
                let message = format!(
                    "COPY ... TO has no option {name} '{value}': it takes FORMAT, and CSV has a header and commas"
                );
                return Err(Error::unsupported(message));
            }
        }
    }
    format.ok_or_else(|| {
        Error::invalid(format!("the name '{path}' tells no format: add (FORMAT csv), or jsonl, parquet or arrow"))
    })
}
