//! What drivers ask about the server and its types.

use arrow::array::RecordBatch;
use arrow_flight::error::Result;
use arrow_flight::sql::metadata::{SqlInfoDataBuilder, XdbcTypeInfo, XdbcTypeInfoDataBuilder};
use arrow_flight::sql::{
    CommandGetSqlInfo, CommandGetXdbcTypeInfo, Nullable, Searchable, SqlInfo, SqlNullOrdering,
    SqlSupportedCaseSensitivity, SqlSupportedTransaction, XdbcDataType,
};
use tickwell_model::names::MAX_NAME_BYTES;

pub(super) fn sql_info(command: CommandGetSqlInfo) -> Result<RecordBatch> {
    let mut info = SqlInfoDataBuilder::new();
    for (name, text) in [
        (SqlInfo::FlightSqlServerName, "Tickwell"),
        (SqlInfo::FlightSqlServerVersion, env!("CARGO_PKG_VERSION")),
        (SqlInfo::FlightSqlServerArrowVersion, arrow::ARROW_VERSION),
        (SqlInfo::SqlIdentifierQuoteChar, "\""),
        (SqlInfo::SqlSearchStringEscape, "\\"),
        (SqlInfo::SqlExtraNameCharacters, ""),
        (SqlInfo::SqlSchemaTerm, "database"),
        (SqlInfo::SqlCatalogTerm, "catalog"),
    ] {
        info.append(name, text);
    }
    for (name, holds) in [
        (SqlInfo::FlightSqlServerReadOnly, false),
        (SqlInfo::FlightSqlServerSql, true),
        (SqlInfo::FlightSqlServerSubstrait, false),
        (SqlInfo::FlightSqlServerCancel, false),
        (SqlInfo::FlightSqlServerBulkIngestion, true),
        (SqlInfo::FlightSqlServerIngestTransactionsSupported, false),
        (SqlInfo::SqlDdlCatalog, false),
        (SqlInfo::SqlDdlSchema, true),
        (SqlInfo::SqlDdlTable, true),
        (SqlInfo::SqlAllTablesAreSelectable, true),
        (SqlInfo::SqlSupportsColumnAliasing, true),
        (SqlInfo::SqlNullPlusNullIsNull, true),
        (SqlInfo::SqlSupportsTableCorrelationNames, true),
        (SqlInfo::SqlSupportsExpressionsInOrderBy, true),
        (SqlInfo::SqlSupportsNonNullableColumns, true),
        (SqlInfo::SqlCatalogAtStart, true),
        (SqlInfo::SqlTransactionsSupported, false),
        (SqlInfo::SqlBatchUpdatesSupported, true),
    ] {
        info.append(name, holds);
    }
    let any_case = SqlSupportedCaseSensitivity::SqlCaseSensitivityCaseInsensitive as i32;
    info.append(SqlInfo::FlightSqlServerTransaction, SqlSupportedTransaction::None as i32);
    info.append(SqlInfo::SqlIdentifierCase, any_case);
    info.append(SqlInfo::SqlQuotedIdentifierCase, any_case);
    info.append(SqlInfo::SqlNullOrdering, SqlNullOrdering::SqlNullsSortedHigh as i32);
    for name in [SqlInfo::SqlMaxColumnNameLength, SqlInfo::SqlMaxTableNameLength, SqlInfo::SqlDbSchemaNameLength] {
        info.append(name, MAX_NAME_BYTES as i64);
    }
    command.into_builder(&info.build()?).build()
}

pub(super) fn type_info(command: CommandGetXdbcTypeInfo) -> Result<RecordBatch> {
    let quoted = |prefix: &str, info| XdbcTypeInfo {
        literal_prefix: Some(prefix.to_owned()),
        literal_suffix: Some("'".to_owned()),
        ..info
    };
    let scaled = |parameters: &[&str], max_scale, info| XdbcTypeInfo {
        create_params: Some(parameters.iter().map(|name| (*name).to_owned()).collect()),
        minimum_scale: Some(0),
        maximum_scale: Some(max_scale),
        ..info
    };
    let mut types = XdbcTypeInfoDataBuilder::new();
    for info in [
        plain("BOOLEAN", XdbcDataType::XdbcBit, Some(1)),
        number("TINYINT", XdbcDataType::XdbcTinyint, 3),
        number("SMALLINT", XdbcDataType::XdbcSmallint, 5),
        number("INT", XdbcDataType::XdbcInteger, 10),
        number("BIGINT", XdbcDataType::XdbcBigint, 19),
        number("UINT8", XdbcDataType::XdbcTinyint, 3),
        number("UINT16", XdbcDataType::XdbcSmallint, 5),
        number("UINT32", XdbcDataType::XdbcInteger, 10),
        number("UINT64", XdbcDataType::XdbcBigint, 20),
        number("FLOAT", XdbcDataType::XdbcReal, 7),
        number("DOUBLE", XdbcDataType::XdbcDouble, 15),
        scaled(&["precision", "scale"], 76, number("DECIMAL", XdbcDataType::XdbcDecimal, 76)),
        quoted("'", plain("STRING", XdbcDataType::XdbcVarchar, None)),
        quoted("X'", plain("VARBINARY", XdbcDataType::XdbcVarbinary, None)),
        quoted("DATE '", plain("DATE", XdbcDataType::XdbcDate, Some(10))),
        quoted("TIME '", plain("TIME", XdbcDataType::XdbcTime, Some(18))),
        scaled(&["precision"], 9, quoted("TIMESTAMP '", plain("TIMESTAMP", XdbcDataType::XdbcTimestamp, Some(29)))),
    ] {
        types.append(info);
    }
    command.into_builder(&types.build()?).build()
}

fn plain(name: &str, data_type: XdbcDataType, column_size: Option<i32>) -> XdbcTypeInfo {
    let is_text = data_type == XdbcDataType::XdbcVarchar;
    XdbcTypeInfo {
        type_name: name.to_owned(),
        data_type,
        sql_data_type: data_type,
        column_size,
        nullable: Nullable::NullabilityNullable,
        case_sensitive: is_text,
        searchable: if is_text { Searchable::Full } else { Searchable::Basic },
        ..XdbcTypeInfo::default()
    }
}

fn number(name: &str, data_type: XdbcDataType, digits: i32) -> XdbcTypeInfo {
    XdbcTypeInfo {
        unsigned_attribute: Some(name.starts_with("UINT")),
        auto_increment: Some(false),
        num_prec_radix: Some(10),
        ..plain(name, data_type, Some(digits))
    }
}
