//! The options of an import. None is needed; each overrides one thing that would be detected.

use arrow::datatypes::{DataType, TimeUnit};
use chrono::FixedOffset;
use encoding_rs::Encoding;
use tickwell_model::{Error, Result, names, types};

use super::markers::MAX_MARKERS;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum InputFormat {
    Csv,
    Json,
    Parquet,
    Arrow,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DateOrder {
    Dmy,
    Mdy,
    Ymd,
}

/// The character before a number's fraction. The other one may separate thousands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DecimalMark {
    Point,
    Comma,
}

/// How a number stands for a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NumericTime {
    /// A count of this unit since 1970.
    Epoch(TimeUnit),
    /// A count of days since 1970, as in a `DATE` column.
    Days,
    /// A spreadsheet's count of days since 1899-12-30.
    Serial,
    /// `20240131` or `20240131083000`.
    Digits,
}

impl NumericTime {
    const NAMES: [(&str, Self); 7] = [
        ("s", Self::Epoch(TimeUnit::Second)),
        ("ms", Self::Epoch(TimeUnit::Millisecond)),
        ("us", Self::Epoch(TimeUnit::Microsecond)),
        ("ns", Self::Epoch(TimeUnit::Nanosecond)),
        ("days", Self::Days),
        ("excel", Self::Serial),
        ("yyyymmdd", Self::Digits),
    ];

    pub(crate) fn named(name: &str) -> Option<Self> {
        choose(name, &Self::NAMES).ok()
    }

    pub(crate) fn name(self) -> &'static str {
        Self::NAMES.iter().find(|(_, unit)| *unit == self).map_or("", |(name, _)| name)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Zone {
    Fixed(FixedOffset),
    Named(chrono_tz::Tz),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RaggedRows {
    Fail,
    Pad,
    Skip,
}

#[derive(Clone, Debug, Default)]
pub struct ImportOptions {
    pub(crate) format: Option<InputFormat>,
    pub(crate) encoding: Option<&'static Encoding>,
    pub(crate) delimiter: Option<u8>,
    pub(crate) delimiter_tail: Vec<u8>,
    pub(crate) brackets: Option<(u8, u8)>,
    /// `Some(None)`: quotes are ordinary characters.
    pub(crate) quote: Option<Option<u8>>,
    pub(crate) escape: Option<Option<u8>>,
    pub(crate) header: Option<bool>,
    pub(crate) skip_rows: Option<u64>,
    pub(crate) ragged_rows: Option<RaggedRows>,
    pub(crate) keep_empty_rows: Option<bool>,
    pub(crate) null_values: Option<Vec<String>>,
    pub(crate) decimal: Option<DecimalMark>,
    pub(crate) date_order: Option<DateOrder>,
    pub(crate) timezone: Option<Zone>,
    pub(crate) time_unit: Option<NumericTime>,
    /// `Some(None)`: the table gets no time column.
    pub(crate) time_column: Option<Option<String>>,
    pub(crate) tags: Option<Vec<String>>,
    pub(crate) types: Vec<(String, DataType)>,
}

impl ImportOptions {
    /// Each option's name, spelled as a flag without its dashes, and its help. Every option takes a value.
    pub const NAMES: &[(&str, &str)] = &[
        ("time-column", "The time column of a new table, or 'none'"),
        ("tags", "The tag columns of a new table, separated by commas, or 'none'"),
        ("types", "Column types for a new table, such as 'zip=STRING,price=DECIMAL(12,2)'"),
        ("date-order", "How to read dates such as 01/02/2024: dmy, mdy or ymd"),
        ("timezone", "The zone of times that name none, such as Europe/Paris or +05:30 (default: UTC)"),
        ("time-unit", "What numbers in a time column count: s, ms, us, ns, days, excel or yyyymmdd"),
        ("decimal-separator", "What comes before a number's fraction: point or comma"),
        ("null-values", "The words that mean NULL, separated by commas, or 'none' (default: NA, NULL and the like)"),
        ("input-format", "csv, json, parquet or arrow (default: detected)"),
        ("encoding", "The text encoding, such as utf-8, windows-1252 or shift_jis (default: detected)"),
        ("delimiter", "The CSV field separator: one character, 'tab' or 'space' (default: detected)"),
        ("quote", "The CSV quote character, or 'none' (default: \")"),
        ("escape", "The character that escapes a quote inside quotes, or 'none' (default: detected)"),
        ("header", "Whether a CSV file has a row of column names: true or false (default: detected)"),
        ("skip-rows", "How many lines come before a CSV file's table (default: detected)"),
        ("ragged-rows", "For CSV rows with too few or too many fields: fail (default), pad or skip"),
        ("empty-rows", "For CSV rows without any value: skip (default) or keep"),
    ];

    /// Sets an option from text. `name` may have hyphens or underscores, in any case.
    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let name = name.to_ascii_lowercase().replace('_', "-");
        match self.set_known(&name, value) {
            Ok(true) => Ok(()),
            Ok(false) => {
                let hint = names::suggestion(&name, Self::NAMES.iter().map(|(name, _)| *name));
                Err(Error::invalid(format!("unknown import option '{name}'{hint}")))
            }
            Err(error) => Err(error.context(format_args!("import option {name}"))),
        }
    }

    fn set_known(&mut self, name: &str, value: &str) -> Result<bool> {
        use {DateOrder::*, DecimalMark::*, InputFormat::*, RaggedRows::*};
        let none = value.is_empty() || value.eq_ignore_ascii_case("none");
        let list = || if none { Vec::new() } else { split_list(value) };
        match name {
            "time-column" => self.time_column = Some((!none).then(|| value.trim().to_owned())),
            "tags" => self.tags = Some(list()),
            "types" => self.types = list().iter().map(|entry| column_type(entry)).collect::<Result<_>>()?,
            "date-order" => self.date_order = Some(choose(value, &[("dmy", Dmy), ("mdy", Mdy), ("ymd", Ymd)])?),
            "timezone" => self.timezone = Some(zone(value.trim())?),
            "time-unit" => self.time_unit = Some(choose(value, &NumericTime::NAMES)?),
            "decimal-separator" => {
                self.decimal = Some(choose(value, &[("point", Point), ("comma", Comma), (".", Point), (",", Comma)])?);
            }
            "null-values" if list().len() > MAX_MARKERS => {
                return Err(Error::invalid(format!("at most {MAX_MARKERS} words can mean NULL")));
            }
            "null-values" => self.null_values = Some(list()),
            // `COPY ... (FORMAT csv)` is the usual spelling in SQL.
            "input-format" | "format" => {
                let formats = [("csv", Csv), ("json", Json), ("jsonl", Json), ("parquet", Parquet), ("arrow", Arrow)];
                self.format = Some(choose(value, &formats)?);
            }
            "encoding" => self.encoding = Some(encoding(value)?),
            "delimiter" => self.delimiter = Some(character(value)?),
            "quote" => self.quote = Some(if none { None } else { Some(character(value)?) }),
            "escape" => self.escape = Some(if none { None } else { Some(character(value)?) }),
            "header" => self.header = Some(choose(value, &[("true", true), ("false", false)])?),
            "skip-rows" => {
                let count = value.trim().parse().map_err(|_| Error::invalid(format!("'{value}' is not a count")))?;
                self.skip_rows = Some(count);
            }
            "ragged-rows" => self.ragged_rows = Some(choose(value, &[("fail", Fail), ("pad", Pad), ("skip", Skip)])?),
            "empty-rows" => self.keep_empty_rows = Some(choose(value, &[("skip", false), ("keep", true)])?),
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// The options that are set and concern only CSV.
    pub(crate) fn for_csv(&self) -> Vec<&'static str> {
        names_of_set([
            ("delimiter", self.delimiter.is_some()),
            ("quote", self.quote.is_some()),
            ("escape", self.escape.is_some()),
            ("header", self.header.is_some()),
            ("skip-rows", self.skip_rows.is_some()),
            ("ragged-rows", self.ragged_rows.is_some()),
            ("empty-rows", self.keep_empty_rows.is_some()),
        ])
    }

    /// The options that are set and concern only values written as text.
    pub(crate) fn for_text(&self) -> Vec<&'static str> {
        names_of_set([
            ("encoding", self.encoding.is_some()),
            ("null-values", self.null_values.is_some()),
            ("decimal-separator", self.decimal.is_some()),
        ])
    }

    /// The options that are set and concern only a new table.
    pub(crate) fn for_new_table(&self) -> Vec<&'static str> {
        names_of_set([
            ("time-column", self.time_column.is_some()),
            ("tags", self.tags.is_some()),
            ("types", !self.types.is_empty()),
        ])
    }
}

fn names_of_set<const N: usize>(options: [(&'static str, bool); N]) -> Vec<&'static str> {
    options.into_iter().filter(|(_, set)| *set).map(|(name, _)| name).collect()
}

fn choose<T: Copy>(value: &str, choices: &[(&str, T)]) -> Result<T> {
    let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(value.trim()));
    found.map(|(_, choice)| *choice).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|(name, _)| format!("'{name}'")).collect();
        Error::invalid(format!("'{value}' is not one of {}", names.join(", ")))
    })
}

/// Splits at commas outside brackets, so that `DECIMAL(12,2)` stays whole.
fn split_list(value: &str) -> Vec<String> {
    let mut depth = 0usize;
    let at_comma = |c| {
        match c {
            '(' => depth += 1,
            ')' => depth = depth.saturating_sub(1),
            _ => {}
        }
        c == ',' && depth == 0
    };
    value.split(at_comma).map(str::trim).filter(|item| !item.is_empty()).map(str::to_owned).collect()
}

fn character(value: &str) -> Result<u8> {
    match value.to_ascii_lowercase().as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        b"space" => Ok(b' '),
        &[byte] if !byte.is_ascii_alphanumeric() && !matches!(byte, b'\r' | b'\n') => Ok(byte),
        _ => Err(Error::invalid(format!("'{value}' is not one ASCII punctuation character, 'tab' or 'space'"))),
    }
}

fn encoding(label: &str) -> Result<&'static Encoding> {
    let label = label.trim().to_ascii_lowercase();
    let standard = match label.as_str() {
        "utf-8-sig" => "utf-8",
        "latin-1" => "latin1",
        "utf16" => "utf-16",
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        other => other,
    };
    Encoding::for_label_no_replacement(standard.as_bytes()).ok_or_else(|| {
        Error::invalid(format!("'{label}' is not a known encoding; examples are utf-8, utf-16le, windows-1252 and gbk"))
    })
}

fn zone(name: &str) -> Result<Zone> {
    let named = || chrono_tz::TZ_VARIANTS.iter().find(|zone| zone.name().eq_ignore_ascii_case(name));
    // Chrono's parser ignores whatever follows an offset.
    let fixed = name.parse().ok().filter(|_| name.len() <= "+00:00".len());
    fixed.map(Zone::Fixed).or_else(|| named().copied().map(Zone::Named)).ok_or_else(|| {
        Error::invalid(format!("'{name}' is not a time zone; write it like UTC, America/New_York or +05:30"))
    })
}

fn column_type(entry: &str) -> Result<(String, DataType)> {
    let (name, declared) =
        entry.rsplit_once('=').ok_or_else(|| Error::invalid(format!("'{entry}' is not of the form column=TYPE")))?;
    let spelled = declared.to_ascii_uppercase().replace(' ', "");
    let data_type = match spelled.as_str() {
        "STRING" | "TEXT" | "VARCHAR" => DataType::Utf8,
        "BOOLEAN" | "BOOL" => DataType::Boolean,
        "TINYINT" => DataType::Int8,
        "SMALLINT" => DataType::Int16,
        "INT" | "INTEGER" => DataType::Int32,
        "BIGINT" => DataType::Int64,
        "UINT8" => DataType::UInt8,
        "UINT16" => DataType::UInt16,
        "UINT32" => DataType::UInt32,
        "UINT64" => DataType::UInt64,
        "FLOAT" => DataType::Float32,
        "DOUBLE" => DataType::Float64,
        "VARBINARY" => DataType::Binary,
        "DATE" => DataType::Date32,
        "TIME" => DataType::Time64(TimeUnit::Nanosecond),
        "DURATION" => DataType::Duration(TimeUnit::Nanosecond),
        "TIMESTAMP" | "TIMESTAMP(3)" => DataType::Timestamp(TimeUnit::Millisecond, None),
        "DATETIME" | "TIMESTAMP(6)" => DataType::Timestamp(TimeUnit::Microsecond, None),
        "TIMESTAMP(9)" => DataType::Timestamp(TimeUnit::Nanosecond, None),
        other => decimal_type(other).ok_or_else(|| {
            Error::invalid(format!("'{declared}' is not a type such as STRING, BIGINT, DOUBLE or TIMESTAMP"))
        })?,
    };
    Ok((name.trim().to_owned(), data_type))
}

fn decimal_type(spelled: &str) -> Option<DataType> {
    let arguments = spelled.strip_prefix("DECIMAL(")?.strip_suffix(')')?;
    let (precision, scale) = arguments.split_once(',').unwrap_or((arguments, "0"));
    types::storable(&DataType::Decimal256(precision.parse().ok()?, scale.parse().ok()?)).ok()
}
