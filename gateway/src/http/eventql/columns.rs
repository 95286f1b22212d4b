//! Columns as EventQL's JSON declares and describes them.

use arrow::datatypes::{DataType, FieldRef, TimeUnit};
use serde::de::{self, IgnoredAny};
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};
use tickwell_model::names::quote;
use tickwell_model::{Error, Result, types};
use utoipa::ToSchema;

use crate::headers::shorten;

/// EventQL adds an OBJECT empty and fills it afterwards. A record needs a member, so until then it has this one.
pub(super) const STAND_IN: &str = "(empty)";

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = EventQlColumn)]
pub(super) struct Column {
    pub name: String,
    #[schema(example = "UINT64")]
    pub r#type: String,
    /// By default a column needs a value in every row.
    #[serde(default, deserialize_with = "flag")]
    pub optional: Option<bool>,
    #[serde(default, deserialize_with = "flag")]
    pub repeated: Option<bool>,
    /// The members of an OBJECT. Also called subcolumns.
    #[serde(default, alias = "subcolumns")]
    #[schema(no_recursion)]
    pub columns: Vec<Column>,
    /// Another place for the members, as in a description.
    #[schema(no_recursion)]
    pub schema: Option<Members>,
    /// These three are in a description, and say nothing that a column keeps.
    #[serde(default, rename = "id")]
    #[schema(ignore, value_type = u32)]
    pub _id: IgnoredAny,
    #[serde(default, rename = "type_size")]
    #[schema(ignore, value_type = u32)]
    pub _type_size: IgnoredAny,
    #[serde(default, rename = "encoding_hint")]
    #[schema(ignore, value_type = String)]
    pub _encoding_hint: IgnoredAny,
}

#[derive(Deserialize, ToSchema)]
#[schema(as = EventQlMembers)]
pub(super) struct Members {
    pub columns: Vec<Column>,
}

/// The manual also writes `"true"` and `"false"`.
pub(super) fn flag<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<bool>, D::Error> {
    match Value::deserialize(deserializer)? {
        Value::Null => Ok(None),
        Value::Bool(flag) => Ok(Some(flag)),
        Value::String(text) if text.eq_ignore_ascii_case("true") => Ok(Some(true)),
        Value::String(text) if text.eq_ignore_ascii_case("false") => Ok(Some(false)),
        other => Err(de::Error::custom(format!("{other} is not true or false"))),
    }
}

impl Column {
    /// Its definition in `CREATE TABLE`.
    pub(super) fn definition(&self, warnings: &mut Vec<String>) -> Result<String> {
        let is_required = self.optional != Some(true) && self.repeated != Some(true);
        Ok(format!("{} {}{}", quote(&self.name), self.sql_type(warnings)?, if is_required { " NOT NULL" } else { "" }))
    }

    /// Its type where it cannot be required: in a record, or in a table that may have rows.
    pub(super) fn optional_type(&self, warnings: &mut Vec<String>) -> Result<String> {
        if self.optional == Some(false) && self.repeated != Some(true) {
            let name = shorten(&self.name, 100);
            warnings.push(format!("'{name}' is optional: a member of an OBJECT, or an added field, always is"));
        }
        self.sql_type(warnings)
    }

    fn sql_type(&self, warnings: &mut Vec<String>) -> Result<String> {
        let repeated = if self.repeated == Some(true) { "REPEATED " } else { "" };
        let word = self.r#type.to_ascii_uppercase();
        let members: Vec<_> =
            self.columns.iter().chain(self.schema.iter().flat_map(|schema| &schema.columns)).collect();
        let fault = match word.as_str() {
            "OBJECT" | "RECORD" if members.is_empty() => {
                return Ok(format!("{repeated}RECORD ({} BOOLEAN)", quote(STAND_IN)));
            }
            "OBJECT" | "RECORD" => {
                let member = |member: &Self| Ok(format!("{} {}", quote(&member.name), member.optional_type(warnings)?));
                let members = members.into_iter().map(member).collect::<Result<Vec<_>>>()?;
                return Ok(format!("{repeated}RECORD ({})", members.join(", ")));
            }
            _ if !members.is_empty() => "only an OBJECT has columns".to_owned(),
            // A type cannot be quoted, so it must be a single word. SQL says whether it is one that it knows.
            _ if word.is_empty() || !word.bytes().all(|byte| byte.is_ascii_alphanumeric()) => {
                format!("there is no type '{}'", shorten(&self.r#type, 100))
            }
            _ => return Ok(format!("{repeated}{word}")),
        };
        Err(Error::invalid(format!("column '{}': {fault}", shorten(&self.name, 100))))
    }
}

/// `{"name", "columns"}`. Ids count through the description, from `last_id` on.
pub(super) fn describe(name: &str, fields: &[FieldRef], last_id: &mut u32) -> Value {
    let describe_field = |field: &FieldRef| {
        let (repeated, data_type) = match field.data_type() {
            DataType::List(item) => (true, item.data_type()),
            other => (false, other),
        };
        let type_name = match data_type {
            DataType::Struct(_) => "OBJECT".to_owned(),
            DataType::Timestamp(TimeUnit::Microsecond, _) => "DATETIME".to_owned(),
            other => types::sql_name(other),
        };
        *last_id += 1;
        let mut column = json!({
            "id": *last_id, "name": field.name(), "type": type_name, "type_size": 0,
            "optional": field.is_nullable(), "repeated": repeated, "encoding_hint": "NONE",
        });
        if let DataType::Struct(members) = data_type {
            column["schema"] = describe(field.name(), members, last_id);
        }
        column
    };
    json!({ "name": name, "columns": fields.iter().map(describe_field).collect::<Vec<_>>() })
}
