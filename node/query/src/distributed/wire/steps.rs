//! A fragment of a logical plan, as a list of operators that each follow their inputs.
//!
//! datafusion-proto's own form is read back through the plan builder, which renames and adds columns, and it cannot
//! nest as deeply as a plan may. Here an operator that makes columns carries their names.

use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::common::{DFSchema, DFSchemaRef, JoinConstraint, NullEquality, Result, TableReference, internal_err};
use datafusion::datasource::provider_as_source;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{
    Aggregate, Expr, Filter, Join, Limit, LogicalPlan, Projection, Sort, SubqueryAlias, TableScanBuilder, Union, Window,
};
use datafusion_proto::logical_plan::from_proto::from_proto_binary_op;
use datafusion_proto::protobuf;
use prost::Message;
use serde::{Deserialize, Serialize};
use tickwell_model::TableSchema;

use super::{Tables, exprs, malformed, with_stack};
use crate::nested;
use crate::timeseries::AsofJoin;
use crate::tuned::StoredTable;

#[derive(Message)]
struct Step {
    /// A [`Kind`], as JSON.
    #[prost(bytes, tag = 1)]
    kind: Vec<u8>,
    /// In the order of [`expressions`].
    #[prost(bytes, repeated, tag = 2)]
    exprs: Vec<Vec<u8>>,
    #[prost(message, optional, tag = 3)]
    fields: Option<protobuf::Schema>,
    /// Each field's table, quoted; empty for none.
    #[prost(string, repeated, tag = 4)]
    qualifiers: Vec<String>,
}

#[derive(Serialize, Deserialize)]
enum Kind {
    /// With the schema that the query was planned for, which the table may have left behind.
    Scan {
        table: u64,
        name: String,
        schema: Arc<TableSchema>,
        row_ids: bool,
        projection: Option<Vec<usize>>,
    },
    Alias(String),
    Filter,
    Projection,
    Aggregate {
        groups: usize,
    },
    Window,
    /// Whether each key ascends, and has its NULLs first.
    Sort {
        keys: Vec<(bool, bool)>,
        fetch: Option<usize>,
    },
    Limit {
        skips: bool,
    },
    Union {
        inputs: usize,
    },
    Join {
        kind: String,
        pairs: usize,
        nulls_match: bool,
        null_aware: bool,
    },
    AsofJoin {
        op: String,
    },
    Flatten,
}

impl Kind {
    fn of(plan: &LogicalPlan) -> Option<Self> {
        Some(match plan {
            LogicalPlan::TableScan(scan) => {
                let stored = StoredTable::scanned_by(plan)?;
                let (table, (schema, row_ids)) = (stored.table().id(), stored.layout());
                Self::Scan {
                    table,
                    name: quoted(&scan.table_name),
                    schema,
                    row_ids,
                    projection: scan.projection.clone(),
                }
            }
            LogicalPlan::SubqueryAlias(alias) => Self::Alias(quoted(&alias.alias)),
            LogicalPlan::Filter(_) => Self::Filter,
            LogicalPlan::Projection(_) => Self::Projection,
            LogicalPlan::Aggregate(aggregate) => Self::Aggregate { groups: aggregate.group_expr.len() },
            LogicalPlan::Window(_) => Self::Window,
            LogicalPlan::Sort(sort) => {
                Self::Sort { keys: sort.expr.iter().map(|key| (key.asc, key.nulls_first)).collect(), fetch: sort.fetch }
            }
            LogicalPlan::Limit(limit) => Self::Limit { skips: limit.skip.is_some() },
            LogicalPlan::Union(union) => Self::Union { inputs: union.inputs.len() },
            LogicalPlan::Join(join) => Self::Join {
                kind: join.join_type.to_string(),
                pairs: join.on.len(),
                nulls_match: join.null_equality == NullEquality::NullEqualsNull,
                null_aware: join.null_aware,
            },
            LogicalPlan::Extension(extension) => {
                Self::AsofJoin { op: format!("{:?}", extension.node.as_any().downcast_ref::<AsofJoin>()?.op) }
            }
            LogicalPlan::Unnest(unnest) if nested::is_flattening(unnest) => Self::Flatten,
            _ => return None,
        })
    }

    fn makes_columns(&self) -> bool {
        matches!(
            self,
            Self::Projection | Self::Aggregate { .. } | Self::Window | Self::Union { .. } | Self::Join { .. }
        )
    }
}

fn expressions(plan: &LogicalPlan) -> Vec<Expr> {
    match plan {
        LogicalPlan::Join(join) => {
            join.on.iter().flat_map(|(left, right)| [left, right]).chain(&join.filter).cloned().collect()
        }
        LogicalPlan::Unnest(_) => Vec::new(),
        other => other.expressions(),
    }
}

/// Whether the operator at the top of `plan` can be sent, whatever its inputs.
pub(crate) fn can_send(plan: &LogicalPlan, functions: &Arc<TaskContext>) -> bool {
    Kind::of(plan).is_some_and(|kind| !kind.makes_columns() || can_send_fields(plan.schema().as_arrow()))
        && expressions(plan).iter().all(|expr| exprs::can_send(expr, functions))
}

/// A nested type may be too deep to read back, or lose a detail on the way.
fn can_send_fields(schema: &Schema) -> bool {
    let read_back = || {
        let message = protobuf::Schema::try_from(schema).ok()?.encode_to_vec();
        // A step nests it once more.
        let step = Step { fields: protobuf::Schema::decode(&message[..]).ok(), ..Step::default() }.encode_to_vec();
        Schema::try_from(&Step::decode(&step[..]).ok()?.fields?).ok()
    };
    !schema.fields().iter().any(|field| field.data_type().is_nested()) || read_back().as_ref() == Some(schema)
}

pub(crate) fn encode(plan: &LogicalPlan) -> Result<Vec<Vec<u8>>> {
    let (mut steps, mut waiting) = (Vec::new(), vec![plan]);
    while let Some(plan) = waiting.pop() {
        let Some(kind) = Kind::of(plan) else { return internal_err!("{} cannot be sent", plan.display()) };
        let exprs = with_stack(|| expressions(plan).iter().map(exprs::encode).collect::<Result<_>>())?;
        let mut step = Step { kind: serde_json::to_vec(&kind).map_err(malformed)?, exprs, ..Step::default() };
        if kind.makes_columns() {
            step.fields = Some(plan.schema().as_arrow().try_into()?);
            step.qualifiers = plan.schema().iter().map(|(table, _)| table.map(quoted).unwrap_or_default()).collect();
        }
        steps.push(step.encode_to_vec());
        waiting.extend(plan.inputs());
    }
    steps.reverse();
    Ok(steps)
}

pub(super) fn decode(steps: &[Vec<u8>], tables: &Tables, functions: &Arc<TaskContext>) -> Result<LogicalPlan> {
    let mut done = Vec::new();
    for step in steps {
        let step = Step::decode(&step[..]).map_err(malformed)?;
        let exprs = with_stack(|| step.exprs.iter().map(|expr| exprs::decode(expr, functions)).collect::<Result<_>>())?;
        let plan = step.operator(exprs, &mut done, tables)?;
        done.push(Arc::new(plan));
    }
    done.pop().map(Arc::unwrap_or_clone).ok_or_else(|| malformed("no plan"))
}

impl Step {
    /// Takes its inputs from the end of `done`.
    fn operator(&self, mut exprs: Vec<Expr>, done: &mut Vec<Arc<LogicalPlan>>, tables: &Tables) -> Result<LogicalPlan> {
        let mut input = || done.pop().ok_or_else(|| malformed("an input is missing"));
        Ok(match serde_json::from_slice(&self.kind).map_err(malformed)? {
            Kind::Scan { table, name, schema, row_ids, projection } => {
                let (table, snapshot) = tables.get(&table).cloned().ok_or_else(|| malformed("a table has no cut"))?;
                let source = provider_as_source(Arc::new(StoredTable::pinned(table, schema, row_ids, snapshot)));
                LogicalPlan::TableScan(
                    TableScanBuilder::new(unquoted(&name)?, source).with_projection(projection).build()?,
                )
            }
            Kind::Alias(name) => LogicalPlan::SubqueryAlias(SubqueryAlias::try_new(input()?, unquoted(&name)?)?),
            Kind::Filter => LogicalPlan::Filter(Filter::try_new(exprs.pop().unwrap_or_default(), input()?)?),
            Kind::Projection => {
                LogicalPlan::Projection(Projection::try_new_with_schema(exprs, input()?, self.schema()?)?)
            }
            Kind::Aggregate { groups } => {
                let calls = exprs.split_off(groups.min(exprs.len()));
                LogicalPlan::Aggregate(Aggregate::try_new_with_schema(input()?, exprs, calls, self.schema()?)?)
            }
            Kind::Window => LogicalPlan::Window(Window::try_new_with_schema(exprs, input()?, self.schema()?)?),
            Kind::Sort { keys, fetch } => {
                let expr = exprs.into_iter().zip(keys).map(|(expr, (asc, nulls))| expr.sort(asc, nulls)).collect();
                LogicalPlan::Sort(Sort { expr, input: input()?, fetch })
            }
            Kind::Limit { skips } => {
                let mut exprs = exprs.into_iter().map(Box::new);
                let skip = if skips { exprs.next() } else { None };
                LogicalPlan::Limit(Limit { skip, fetch: exprs.next(), input: input()? })
            }
            Kind::Union { inputs } => {
                let inputs = done.split_off(done.len().saturating_sub(inputs));
                LogicalPlan::Union(Union { inputs, schema: self.schema()? })
            }
            Kind::Join { kind, pairs, nulls_match, null_aware } => LogicalPlan::Join(Join {
                right: input()?,
                left: input()?,
                filter: exprs.get(2 * pairs).cloned(),
                on: paired(exprs).collect(),
                join_type: kind.parse()?,
                join_constraint: JoinConstraint::On,
                schema: self.schema()?,
                null_equality: if nulls_match { NullEquality::NullEqualsNull } else { NullEquality::NullEqualsNothing },
                null_aware,
            }),
            Kind::Flatten => nested::flattening(input()?)?,
            Kind::AsofJoin { op } => {
                let (right, left) = (Arc::unwrap_or_clone(input()?), Arc::unwrap_or_clone(input()?));
                let mut pairs = paired(exprs);
                let (left_time, right_time) = pairs.next().ok_or_else(|| malformed("a join has no times"))?;
                AsofJoin::new(left, right, pairs.collect(), (left_time, from_proto_binary_op(&op)?, right_time))?
                    .into_plan()
            }
        })
    }

    fn schema(&self) -> Result<DFSchemaRef> {
        let fields = Schema::try_from(self.fields.as_ref().ok_or_else(|| malformed("a schema is missing"))?)?;
        let tables = self.qualifiers.iter().map(|name| (!name.is_empty()).then(|| unquoted(name)).transpose());
        Ok(Arc::new(DFSchema::from_field_specific_qualified_schema(tables.collect::<Result<_>>()?, &Arc::new(fields))?))
    }
}

fn paired(exprs: Vec<Expr>) -> impl Iterator<Item = (Expr, Expr)> {
    let mut exprs = exprs.into_iter();
    std::iter::from_fn(move || Some((exprs.next()?, exprs.next()?)))
}

/// Its parts as a JSON list, which holds any name.
fn quoted(table: &TableReference) -> String {
    serde_json::Value::from(table.to_vec()).to_string()
}

fn unquoted(name: &str) -> Result<TableReference> {
    Ok(match serde_json::from_str::<Vec<String>>(name).map_err(malformed)?.as_slice() {
        [table] => TableReference::bare(table.as_str()),
        [schema, table] => TableReference::partial(schema.as_str(), table.as_str()),
        [catalog, schema, table] => TableReference::full(catalog.as_str(), schema.as_str(), table.as_str()),
        _ => return Err(malformed(name)),
    })
}
