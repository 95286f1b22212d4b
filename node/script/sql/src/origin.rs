//! What a statement's `from` names: a table, or a tree of joins.

mod load;

use std::ops::Range;

use tickwell_script_language::Interpreter;
use tickwell_script_language::ast::{CallExpr, Expr};
use tickwell_script_language::sql::{JoinKind, Tables};
use tickwell_script_value::{Result, Table, Text, Value, bail, ensure, invalid, memory};

pub use self::load::Request;
use crate::bind::{Binder, call_of, positional};
use crate::invoke;
use crate::join::{self, Join, Key, Kind};
use crate::naming::{Taken, name_of, unaliased};
use crate::schema::{Id, Schema, Visible};
use crate::term::Term;

#[derive(Clone)]
pub struct Origin {
    /// Which of the schema's tables are in it.
    pub members: Range<usize>,
    pub visible: Visible,
    /// `None` for one table.
    pub join: Option<Box<Join>>,
}

/// Evaluates what names a table. A string is a variable's name, and `"dfs://db"."t"` a stored table.
pub fn table_of(expr: &Expr, interpreter: &mut Interpreter) -> Result<Table> {
    let value = match unaliased(expr) {
        Expr::Index(database, name) if matches!(&**database, Expr::Constant(path) if path.as_str().is_some()) => {
            interpreter.evaluate(&Expr::call("loadTable", [(**database).clone()].into_iter().chain(name.clone())))?
        }
        other => interpreter.evaluate(other)?,
    };
    match value {
        Value::Table(table) => Ok(table),
        name if name.as_str().is_some() => match invoke(interpreter, "objByName", [name])? {
            Value::Table(table) => Ok(table),
            other => bail!("{expr} must name a table, not {}", other.type_name()),
        },
        other => bail!("{} must be a table, not {}", unaliased(expr), other.type_name()),
    }
}

/// The name by which the columns of a table can be qualified.
fn table_name(expr: &Expr, table: &Table) -> Result<Text> {
    let windowed = call_of(expr, "wj").or(call_of(expr, "pwj")).and_then(|call| call.arguments.first());
    match (expr, windowed) {
        (_, Some(left)) => table_name(&left.value, table),
        (Expr::Alias(..) | Expr::Name(_), _) => name_of(expr),
        _ => Ok(match call_of(expr, "loadTable").and_then(|call| call.arguments.get(1)).map(|name| &name.value) {
            Some(Expr::Constant(name)) => name.as_str().unwrap_or_default().into(),
            _ => table.name(),
        }),
    }
}

impl Origin {
    pub fn of(tables: &Tables, interpreter: &mut Interpreter) -> Result<(Self, Schema)> {
        let mut schema = Schema::default();
        let mut origin = Self::named(&tables.first, &mut schema, interpreter)?;
        for joined in &tables.joins {
            let right = Self::named(&joined.table, &mut schema, interpreter)?;
            let kind = match joined.kind {
                JoinKind::Inner | JoinKind::Cross => Kind::Inner,
                JoinKind::Left => Kind::Left,
                JoinKind::LeftSemi => Kind::LeftSemi,
                JoinKind::Right => Kind::Right,
                JoinKind::Full => Kind::Full,
            };
            schema.visible = origin.visible.iter().chain(&right.visible).cloned().collect();
            let mut join = Join { kind, left: origin, right, keys: Vec::new(), conditions: Vec::new() };
            if let Some(on) = &joined.on {
                join.add_on(on, &schema, interpreter)?;
            }
            origin = Self::joined(join, &schema);
        }
        schema.visible = origin.visible.clone();
        Ok((origin, schema))
    }

    pub fn table(name: Text, table: Table, schema: &mut Schema) -> Result<Self> {
        let at = schema.add(name, table)?;
        Ok(Self { members: at..at + 1, visible: schema.members[at].visible(), join: None })
    }

    fn named(expr: &Expr, schema: &mut Schema, interpreter: &mut Interpreter) -> Result<Self> {
        let function = join::FUNCTIONS.iter().find(|(name, ..)| expr.function_name() == Some(name));
        if let (Some(function), Expr::Call(call)) = (function, expr) {
            return memory::with_stack(|| Self::called(call, function, schema, interpreter));
        }
        let table = table_of(expr, interpreter)?;
        Self::table(table_name(expr, &table)?, table, schema)
    }

    fn called(
        call: &CallExpr,
        (name, kind, count): &(&str, Kind, usize),
        schema: &mut Schema,
        interpreter: &mut Interpreter,
    ) -> Result<Self> {
        let mut args = positional(call, name, &join::PARAMS[..*count])?;
        ensure!(args.len() <= *count, "{name} takes at most {count} arguments, not {}", args.len());
        args.resize(join::PARAMS.len(), None);
        let mut side =
            |at: usize| Self::named(args[at].ok_or_else(|| invalid!("{name} needs two tables"))?, schema, interpreter);
        let mut join = Join { kind: *kind, left: side(0)?, right: side(1)?, keys: Vec::new(), conditions: Vec::new() };
        if *count > 2 {
            let mut names = |at: usize| args[at].map_or(Ok(Value::Nothing), |names| interpreter.evaluate(names));
            join.add_keys(&names(2)?, &names(3)?, schema).map_err(|error| error.context(name))?;
        }
        for (filter, side) in [(args[4], &join.left), (args[5], &join.right)] {
            let Some(filter) = filter else { continue };
            let filter = if let Expr::Quote(quoted) = filter { quoted } else { filter };
            join.conditions.extend(side.bind(filter, schema, interpreter)?.conjuncts());
        }
        Ok(Self::joined(join, schema))
    }

    /// Binds an expression that sees only the columns of this side of a join.
    pub fn bind(&self, expr: &Expr, schema: &Schema, interpreter: &mut Interpreter) -> Result<Term> {
        let scoped = Schema { members: schema.members[self.members.clone()].to_vec(), visible: self.visible.clone() };
        Binder::new(&scoped, interpreter).bind(expr)
    }

    /// A key that the join made equal on both sides shows once. Another name that both have gets its table's in front.
    pub fn joined(join: Join, schema: &Schema) -> Self {
        let repeated = |key: &Key| match (join.kind, &key.left, &key.right) {
            (Kind::Full | Kind::Prefix, ..) => None,
            (Kind::Right, Term::Column(id), Term::Column(_)) => Some(*id),
            (_, Term::Column(_), Term::Column(id)) => Some(*id),
            _ => None,
        };
        let equal = join.keys.len() - usize::from(join.kind == Kind::AsOf);
        let hidden: Vec<Id> = join.keys[..equal].iter().filter_map(repeated).collect();
        let mut taken = Taken::default();
        let both = join.left.visible.iter().chain(&join.right.visible).filter(|(_, id)| !hidden.contains(id));
        let visible = both.map(|(name, id)| (taken.unique(name, &schema.owner(*id).name), *id)).collect();
        Self { members: join.left.members.start..join.right.members.end, visible, join: Some(Box::new(join)) }
    }

    /// Whether loading it runs no script and reads no stored table.
    pub fn is_pure(&self, schema: &Schema) -> bool {
        let Some(join) = &self.join else { return schema.members[self.members.start].source.is_none() };
        let mut terms = join.keys.iter().flat_map(|key| [&key.left, &key.right]).chain(&join.conditions);
        terms.all(Term::is_pure) && memory::with_stack(|| join.left.is_pure(schema) && join.right.is_pure(schema))
    }

    /// Whether the term uses columns of this origin, and no others.
    pub fn holds(&self, term: &Term, schema: &Schema) -> bool {
        let (used, held) = (term.columns(), schema.ids(&self.members));
        !used.is_empty() && used.iter().all(|id| held.contains(id))
    }
}
