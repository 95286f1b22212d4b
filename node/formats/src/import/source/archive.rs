//! Lists a zip file's members. The library reads the directory; the members are streamed without it, because its
//! readers borrow the archive.

use std::io::BufReader;

use tickwell_model::{Error, Result};
use zip::{CompressionMethod, ZipArchive};

use super::streams::Layer;
use super::{MAX_PARTS, Part, magic, too_large};
use crate::import::report::{Report, printable};

const DOCUMENT_NAMES: [&str; 6] = ["readme", "license", "licence", "notice", "copying", "changelog"];
const DOCUMENT_EXTENSIONS: [&str; 11] = ["md", "pdf", "htm", "html", "xml", "doc", "docx", "rtf", "png", "jpg", "jpeg"];

pub(super) fn members(zip: &Part, report: &mut Report) -> Result<Vec<Part>> {
    let damaged = |error| Error::invalid(format!("the zip archive is truncated or damaged ({error})"));
    let mut archive = ZipArchive::new(BufReader::new(zip.file()?)).map_err(damaged)?;
    if archive.file_names().any(|name| matches!(name, "[Content_Types].xml" | "mimetype" | "xl/workbook.xml")) {
        return Err(Error::unsupported(magic::SPREADSHEET));
    }
    let mut parts = Vec::new();
    for index in 0..archive.len() {
        let member = archive.by_index_raw(index).map_err(damaged)?;
        if !member.is_file() || is_clutter(member.name()) {
            continue;
        }
        let own_name = printable(member.name());
        let name = format!("{}/{own_name}", zip.name);
        if member.size() == 0 || is_document(member.name()) {
            let reason = if member.size() == 0 { "it is empty" } else { "its name says that it is not data" };
            report.warnings.push(format!("{name} was skipped: {reason}"));
            continue;
        }
        if member.encrypted() {
            return Err(Error::unsupported(format!("{own_name} is encrypted; unpack the archive first")));
        }
        let deflated = member.compression() == CompressionMethod::DEFLATE;
        if !deflated && member.compression() != CompressionMethod::STORE {
            return Err(Error::unsupported(format!("{own_name} is not compressed with deflate; unpack it first")));
        }
        if parts.len() == MAX_PARTS {
            return Err(too_large(format!("an import takes at most {MAX_PARTS} files")));
        }
        let layers = vec![Layer::ZipMember { deflated, crc: member.crc32() }];
        parts.push(Part {
            name,
            offset: member.data_start(),
            stored_bytes: member.compressed_size(),
            layers,
            ..zip.clone()
        });
    }
    Ok(parts)
}

/// What file managers and data pipelines leave beside the files that were meant.
fn is_clutter(path: &str) -> bool {
    let name = file_name(path);
    path.split(['/', '\\']).any(|folder| folder == "__MACOSX")
        || name.starts_with("._")
        || (name.starts_with('.') && name.ends_with(".crc"))
        || matches!(
            name.as_str(),
            ".ds_store" | "thumbs.db" | "desktop.ini" | "_success" | "_metadata" | "_common_metadata"
        )
}

fn is_document(path: &str) -> bool {
    let name = file_name(path);
    let (stem, extension) = name.rsplit_once('.').unwrap_or((&name, ""));
    DOCUMENT_EXTENSIONS.contains(&extension) || (DOCUMENT_NAMES.contains(&stem) && matches!(extension, "" | "txt"))
}

fn file_name(path: &str) -> String {
    path.rsplit(['/', '\\']).next().unwrap_or(path).to_lowercase()
}
