//! The script language's SQL and joins.
//!
//! A statement runs in three steps. Its tables become an `Origin`, whose columns a `Schema` numbers. Its expressions
//! are bound to those numbers as `Term`s, with every constant evaluated. Only then are `Rows` loaded, with just the
//! columns that the terms use, and with each condition applied as near to its table as the result allows.

mod aggregation;
mod arrange;
mod bind;
mod builders;
mod change;
mod compound;
mod contexts;
mod define;
mod join;
mod measure;
mod naming;
mod offset;
mod origin;
mod over;
mod rows;
mod schema;
mod select;
mod stored;
mod term;

use std::sync::Arc;

use tickwell_script_language::sql::{HINTS, Statement};
use tickwell_script_language::{Interpreter, SqlRunner};
use tickwell_script_value::{Context, Library, Result, Value, cancel, memory};

pub use self::aggregation::Aggregation;
pub use self::builders::filters_of;
pub use self::join::JoinMetrics;
pub use self::offset::Offset;

pub fn register(library: &mut Library) {
    HINTS.iter().for_each(|(name, flag)| library.add_constant(name, *flag));
    join::register(library);
    builders::register(library);
}

pub fn runner() -> Arc<dyn SqlRunner> {
    Arc::new(Runner)
}

struct Runner;

impl SqlRunner for Runner {
    fn run(&self, statement: &Statement, interpreter: &mut Interpreter) -> Result<Value> {
        cancel::check()?;
        memory::with_stack(|| match statement {
            Statement::Select(select) => select::run(select, interpreter),
            Statement::Union { left, right, all } => compound::union(left, right, *all, interpreter),
            Statement::With { tables, query } => compound::with(tables, query, interpreter),
            Statement::Case(_) | Statement::Over(_) => bind::constant(&statement.clone().into(), interpreter),
            command => execute(command, interpreter).map(|()| Value::Nothing),
        })
    }
}

fn execute(command: &Statement, interpreter: &mut Interpreter) -> Result<()> {
    match command {
        Statement::Update(update) => change::update(update, interpreter),
        Statement::Delete { table, from, conditions, map } => {
            change::delete(table, from.as_ref(), conditions, *map, interpreter)
        }
        Statement::Insert { table, columns, rows } => change::insert(table, columns, rows, interpreter),
        Statement::CreateDatabase { path, levels, options } => define::database(path, levels, options, interpreter),
        Statement::CreateTable(create) => define::table(create, interpreter),
        Statement::Alter(table, alteration) => define::alter(table, alteration, interpreter),
        Statement::DropDatabase { path, if_exists } => define::drop_database(path, *if_exists, interpreter),
        Statement::DropTable { name, if_exists } => define::drop_table(name, *if_exists, interpreter),
        Statement::Select(_)
        | Statement::Union { .. }
        | Statement::With { .. }
        | Statement::Case(_)
        | Statement::Over(_) => Ok(()),
    }
}

/// Calls another part's function.
fn invoke(interpreter: &mut Interpreter, name: &str, args: impl IntoIterator<Item = Value>) -> Result<Value> {
    let function = Context::function(interpreter, name)?;
    Context::call(interpreter, &function, &mut args.into_iter().collect::<Vec<_>>())
}
