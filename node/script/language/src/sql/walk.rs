//! Visits the expressions of a statement.

use super::{Bound, Inserted, Limit, Statement};
use crate::ast::Expr;

macro_rules! walker {
    ($name:ident $(<$life:lifetime>)?, $iter:ident $(, $mutable:tt)?) => {
        /// Visits each expression directly inside.
        pub fn $name $(<$life>)? (&$($life)? $($mutable)? self, visit: &mut dyn FnMut(&$($life)? $($mutable)? Expr)) {
            let (mut from, mut grouping) = (None, None);
            match self {
                Self::Select(select) => {
                    select.items.$iter().chain(select.conditions.$iter()).for_each(&mut *visit);
                    select.order.$iter().for_each(|order| visit(&$($mutable)? order.key));
                    if let Some(Limit::Rows { offset, count }) = &$($mutable)? select.limit {
                        offset.$iter().chain([count]).for_each(&mut *visit);
                    }
                    (from, grouping) = (Some(&$($mutable)? select.from), Some(&$($mutable)? select.grouping));
                }
                Self::Union { left, right, .. } => [left, right].into_iter().for_each(&mut *visit),
                Self::With { tables, query } => {
                    tables.$iter().map(|table| &$($mutable)? table.query).chain([query]).for_each(&mut *visit);
                }
                Self::Update(update) => {
                    visit(&$($mutable)? update.table);
                    update.assignments.$iter().for_each(|(_, value)| visit(value));
                    update.conditions.$iter().for_each(&mut *visit);
                    (from, grouping) = (Some(&$($mutable)? update.from), Some(&$($mutable)? update.grouping));
                }
                Self::Delete { table, from: tables, conditions, .. } => {
                    conditions.$iter().chain([table]).for_each(&mut *visit);
                    from = Some(tables);
                }
                Self::Insert { table, rows: Inserted::Table(rows), .. } => [table, rows].into_iter().for_each(&mut *visit),
                Self::Insert { table, rows: Inserted::Values(rows), .. } => {
                    rows.$iter().flatten().chain([table]).for_each(&mut *visit);
                }
                Self::CreateDatabase { path, levels, options } => {
                    levels.$iter().map(|(_, scheme)| scheme).chain([path]).for_each(&mut *visit);
                    options.$iter().for_each(|option| visit(&$($mutable)? option.value));
                }
                Self::CreateTable(create) => {
                    create.name.database.$iter().chain([&$($mutable)? create.name.table]).for_each(&mut *visit);
                    let of_columns = create.columns.$iter().flat_map(|column| column.options.$iter());
                    of_columns.chain(create.options.$iter()).for_each(|option| visit(&$($mutable)? option.value));
                }
                Self::Alter(object, _) | Self::DropDatabase { path: object, .. } => visit(object),
                Self::DropTable { name, .. } => name.database.$iter().chain([&$($mutable)? name.table]).for_each(&mut *visit),
                Self::Case(case) => {
                    let branches = case.branches.$iter().flat_map(|(condition, value)| [condition, value]);
                    case.subject.$iter().chain(branches).chain(case.otherwise.$iter()).for_each(&mut *visit);
                }
                Self::Over(over) => {
                    over.partition.$iter().chain([&$($mutable)? over.call]).for_each(&mut *visit);
                    over.order.$iter().for_each(|order| visit(&$($mutable)? order.key));
                    for bound in over.frame.$iter().flat_map(|frame| frame.bounds.$iter()) {
                        if let Bound::Preceding(Some(distance)) | Bound::Following(Some(distance)) = bound {
                            visit(distance);
                        }
                    }
                }
            }
            if let Some(Some(tables)) = from {
                visit(&$($mutable)? tables.first);
                for joined in tables.joins.$iter() {
                    joined.on.$iter().chain([&$($mutable)? joined.table]).for_each(&mut *visit);
                }
            }
            if let Some(grouping) = grouping {
                let keys = grouping.keys.$iter().chain(grouping.cumulative.$iter());
                keys.chain(grouping.having.$iter()).for_each(&mut *visit);
                grouping.csort.$iter().for_each(|order| visit(&$($mutable)? order.key));
            }
        }
    };
}

impl Statement {
    walker!(children<'a>, iter);
    walker!(children_mut, iter_mut, mut);
}
