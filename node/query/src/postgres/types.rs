//! PostgreSQL's types, and the one that stands for each Arrow type, in the catalog and on the wire alike.

use arrow::datatypes::{DataType, Field, IntervalUnit, TimeUnit};

/// In a field's metadata, the oid of a type that Arrow has no word for, such as `oid` itself.
const OID_KEY: &str = "postgres.type";

/// A type that is no array.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Base {
    pub oid: u32,
    pub array_oid: u32,
    /// As in `pg_type`.
    pub name: &'static str,
    /// As SQL's standard spells it.
    pub sql_name: &'static str,
    /// -1 if it varies.
    pub bytes: i16,
    pub category: &'static str,
}

macro_rules! types {
    ($($constant:ident $oid:tt $list:tt $name:tt $sql:tt $bytes:literal $of:tt;)*) => {
        impl PostgresType {
            $(pub(super) const $constant: Self = Self {
                base: &Base { oid: $oid, array_oid: $list, name: $name, sql_name: $sql, bytes: $bytes, category: $of },
                is_array: false,
            };)*
            const SCALARS: &[Self] = &[$(Self::$constant),*];
        }
    };
}

types! {
    BOOL 16 1000 "bool" "boolean" 1 "B";
    BYTEA 17 1001 "bytea" "bytea" -1 "U";
    CHAR 18 1002 "char" "\"char\"" 1 "Z";
    NAME 19 1003 "name" "name" 64 "S";
    INT8 20 1016 "int8" "bigint" 8 "N";
    INT2 21 1005 "int2" "smallint" 2 "N";
    INT2VECTOR 22 1006 "int2vector" "int2vector" -1 "A";
    INT4 23 1007 "int4" "integer" 4 "N";
    REGPROC 24 1008 "regproc" "regproc" 4 "N";
    TEXT 25 1009 "text" "text" -1 "S";
    OID 26 1028 "oid" "oid" 4 "N";
    OIDVECTOR 30 1013 "oidvector" "oidvector" -1 "A";
    JSON 114 199 "json" "json" -1 "U";
    FLOAT4 700 1021 "float4" "real" 4 "N";
    FLOAT8 701 1022 "float8" "double precision" 8 "N";
    BPCHAR 1042 1014 "bpchar" "character" -1 "S";
    VARCHAR 1043 1015 "varchar" "character varying" -1 "S";
    DATE 1082 1182 "date" "date" 4 "D";
    TIME 1083 1183 "time" "time without time zone" 8 "D";
    TIMESTAMP 1114 1115 "timestamp" "timestamp without time zone" 8 "D";
    TIMESTAMPTZ 1184 1185 "timestamptz" "timestamp with time zone" 8 "D";
    INTERVAL 1186 1187 "interval" "interval" 16 "T";
    NUMERIC 1700 1231 "numeric" "numeric" -1 "N";
    REGCLASS 2205 2210 "regclass" "regclass" 4 "N";
    REGTYPE 2206 2211 "regtype" "regtype" 4 "N";
    RECORD 2249 2287 "record" "record" -1 "P";
    REGNAMESPACE 4089 4090 "regnamespace" "regnamespace" 4 "N";
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PostgresType {
    pub(super) base: &'static Base,
    pub(super) is_array: bool,
}

impl PostgresType {
    /// The type of a result's column, or of a parameter.
    pub fn of(field: &Field) -> Self {
        let stated = field.metadata().get(OID_KEY).and_then(|oid| Self::with_oid(oid.parse().ok()?));
        stated.unwrap_or_else(|| Self::of_arrow(field.data_type()))
    }

    /// The narrowest type that holds every value. What PostgreSQL has no type for is JSON if it is nested, else text.
    pub(super) fn of_arrow(data_type: &DataType) -> Self {
        use DataType as T;
        match data_type {
            T::Boolean => Self::BOOL,
            T::Int8 | T::UInt8 | T::Int16 => Self::INT2,
            T::UInt16 | T::Int32 => Self::INT4,
            T::UInt32 | T::Int64 => Self::INT8,
            T::UInt64 | T::Decimal32(..) | T::Decimal64(..) | T::Decimal128(..) | T::Decimal256(..) => Self::NUMERIC,
            T::Float16 | T::Float32 => Self::FLOAT4,
            T::Float64 => Self::FLOAT8,
            T::Binary | T::LargeBinary | T::BinaryView | T::FixedSizeBinary(_) => Self::BYTEA,
            T::Date32 | T::Date64 => Self::DATE,
            T::Time32(_) | T::Time64(_) => Self::TIME,
            T::Timestamp(_, None) => Self::TIMESTAMP,
            T::Timestamp(_, Some(_)) => Self::TIMESTAMPTZ,
            T::Duration(_) | T::Interval(_) => Self::INTERVAL,
            T::Dictionary(_, values) => Self::of_arrow(values),
            T::List(item) | T::LargeList(item) | T::FixedSizeList(item, _) if !item.data_type().is_nested() => {
                Self::of_arrow(item.data_type()).array()
            }
            nested if nested.is_nested() => Self::JSON,
            _ => Self::TEXT,
        }
    }

    pub fn oid(self) -> u32 {
        if self.is_array { self.base.array_oid } else { self.base.oid }
    }

    /// -1 if the length varies.
    pub fn bytes(self) -> i16 {
        if self.is_array { -1 } else { self.base.bytes }
    }

    /// A column's precision and scale as `atttypmod` packs them, or -1.
    pub fn modifier(data_type: &DataType) -> i64 {
        let numeric = |precision: u8, scale: i8| (i64::from(precision) << 16 | i64::from(scale) & 0x7ff) + 4;
        match data_type {
            DataType::Decimal128(precision, scale) | DataType::Decimal256(precision, scale) => {
                numeric(*precision, *scale)
            }
            DataType::UInt64 => numeric(20, 0),
            DataType::Timestamp(TimeUnit::Millisecond, _) => 3,
            DataType::List(item) if !item.data_type().is_nested() => Self::modifier(item.data_type()),
            _ => -1,
        }
    }

    /// A field for which [`Self::of`] gives this type.
    pub(super) fn field(self, name: &str) -> Field {
        let element = match self.element() {
            Self::BOOL => DataType::Boolean,
            Self::INT2 => DataType::Int16,
            Self::INT4 => DataType::Int32,
            Self::INT8 | Self::OID => DataType::Int64,
            Self::FLOAT4 => DataType::Float32,
            Self::FLOAT8 => DataType::Float64,
            Self::NUMERIC => DataType::Decimal128(38, 10),
            Self::BYTEA => DataType::Binary,
            Self::DATE => DataType::Date32,
            Self::TIME => DataType::Time64(TimeUnit::Nanosecond),
            Self::TIMESTAMP => DataType::Timestamp(TimeUnit::Microsecond, None),
            Self::TIMESTAMPTZ => DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
            Self::INTERVAL => DataType::Interval(IntervalUnit::MonthDayNano),
            _ => DataType::Utf8,
        };
        let data_type = if self.is_array { DataType::new_list(element, true) } else { element };
        Field::new(name, data_type, true).with_metadata([(OID_KEY.to_owned(), self.oid().to_string())].into())
    }

    pub(super) fn all() -> impl Iterator<Item = Self> {
        Self::SCALARS.iter().flat_map(|scalar| [*scalar, scalar.array()])
    }

    pub fn with_oid(oid: u32) -> Option<Self> {
        Self::all().find(|known| known.oid() == oid)
    }

    /// Reads a type as SQL writes it, such as `pg_catalog.int4[]` or `timestamp(3) without time zone`.
    pub(super) fn named(written: &str) -> Option<Self> {
        let mut name = written.trim().to_lowercase().replace("pg_catalog.", "");
        if let Some((start, end)) = name.find('(').zip(name.find(')')).filter(|(start, end)| start < end) {
            name.replace_range(start..=end, "");
        }
        let element = name.trim_end_matches("[]").trim_start_matches('_');
        let spelled = match element.trim_end() {
            "int" => "int4",
            "float" => "float8",
            "decimal" => "numeric",
            "char" => "bpchar",
            other => other,
        };
        let is_named = |known: &&Self| known.base.sql_name == spelled || known.base.name == spelled.trim_matches('"');
        Some(Self { is_array: element != name, ..*Self::SCALARS.iter().find(is_named)? })
    }

    pub(super) const fn array(self) -> Self {
        Self { is_array: true, ..self }
    }

    pub fn element(self) -> Self {
        Self { is_array: false, ..self }
    }

    /// The type of the items of an array or a vector.
    pub(super) fn item(self) -> Option<Self> {
        match self {
            Self::INT2VECTOR => Some(Self::INT2),
            Self::OIDVECTOR => Some(Self::OID),
            _ => self.is_array.then(|| self.element()),
        }
    }

    pub(super) fn is_text(self) -> bool {
        matches!(self, Self::TEXT | Self::VARCHAR | Self::BPCHAR | Self::NAME | Self::CHAR | Self::REGPROC)
    }

    pub(super) fn is_number(self) -> bool {
        !self.is_array && self.base.category == "N" && !self.is_text()
    }

    /// Whether it is an oid that is written as its object's name.
    pub(super) fn names_object(self) -> bool {
        matches!(self, Self::REGCLASS | Self::REGTYPE | Self::REGNAMESPACE)
    }

    /// As in `pg_type`.
    pub(super) fn name(self) -> String {
        format!("{}{}", if self.is_array { "_" } else { "" }, self.base.name)
    }

    /// What `format_type` gives for the type with a [`Self::modifier`].
    pub(super) fn format(self, modifier: i64) -> String {
        let name = self.base.sql_name;
        let sized = match self.element() {
            Self::NUMERIC if modifier >= 4 => format!("{name}({},{})", (modifier - 4) >> 16, (modifier - 4) & 0xffff),
            Self::TIMESTAMP | Self::TIMESTAMPTZ if modifier >= 0 => name.replacen(' ', &format!("({modifier}) "), 1),
            _ => name.to_owned(),
        };
        if self.is_array { sized + "[]" } else { sized }
    }
}
