//! Brings the tables and subqueries of a `FROM` into scope.

use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast::{ObjectName, ObjectNamePart, TableAlias, TableFactor, TableWithJoins};
use tickwell_model::Result;

use super::scope::{Relation, respell};
use super::{Resolver, clauses, joins, members};

impl Resolver<'_> {
    pub(super) fn joined(&mut self, from: &mut TableWithJoins) -> Result<()> {
        let first = self.scope().relations.len();
        self.factor(&mut from.relation)?;
        let mut before = &from.relation;
        for join in &mut from.joins {
            clauses::check_before_join(before)?;
            let middle = self.scope().relations.len();
            self.factor(&mut join.relation)?;
            self.expressions(&mut join.join_operator, false)?;
            joins::resolve(&mut join.join_operator, &mut self.scope().relations, first, middle)?;
            before = &join.relation;
        }
        Ok(())
    }

    fn factor(&mut self, factor: &mut TableFactor) -> Result<()> {
        clauses::check_factor(factor)?;
        if self.scope().shares_columns {
            joins::give_name(factor, self.scope().relations.len())?;
        }
        let relation = match factor {
            TableFactor::Table { name, alias, args: None, .. } => aliased(self.table(name), alias.as_ref()),
            TableFactor::Table { alias, args: Some(args), .. } => {
                self.expressions(args, false)?;
                aliased(Relation::unnamed(vec!["value".to_owned()]), alias.as_ref())
            }
            TableFactor::Derived { subquery, alias, .. } => {
                aliased(Relation::unnamed(self.query(subquery, false)?), alias.as_ref())
            }
            TableFactor::NestedJoin { table_with_joins, alias } => {
                let before = self.scope().relations.len();
                self.joined(table_with_joins)?;
                let Some(alias) = alias else { return Ok(()) };
                let columns = self.scope().relations.drain(before..).flat_map(|relation| relation.columns).collect();
                aliased(Relation::unnamed(columns), Some(alias))
            }
            TableFactor::UNNEST { alias, array_exprs, .. } => {
                self.expressions(array_exprs, false)?;
                aliased(Relation::unnamed(Vec::new()), alias.as_ref())
            }
            _ => return Ok(()),
        };
        let source = members::Source::new(&relation, factor, self.definitions.len());
        self.scope().sources.push(source);
        self.scope().relations.push(relation);
        Ok(())
    }

    fn table(&self, name: &mut ObjectName) -> Relation {
        if let [ObjectNamePart::Identifier(only)] = name.0.as_mut_slice()
            && respell(only, self.ctes.iter().map(|cte| cte.name.as_str()))
            && let Some(cte) = self.ctes.iter().rfind(|cte| cte.name == only.value)
        {
            return cte.clone();
        }
        match object_name_to_table_reference(name.clone(), false) {
            Ok(table) => Relation {
                name: table.table().to_owned(),
                database: table.schema().map(str::to_owned),
                columns: self.catalog.table_columns(&table),
                is_analytic: self.catalog.is_analytic(&table),
                ..Relation::default()
            },
            Err(_) => Relation::unnamed(Vec::new()),
        }
    }
}

pub(super) fn aliased(mut relation: Relation, alias: Option<&TableAlias>) -> Relation {
    if let Some(alias) = alias {
        (relation.name, relation.database) = (alias.name.value.clone(), None);
        if !alias.columns.is_empty() {
            relation.columns = alias.columns.iter().map(|column| column.name.value.clone()).collect();
        }
    }
    relation
}
