//! `create`, `alter` and `drop`, which call the functions that do the same.

use std::sync::Arc;

use tickwell_script_language::Interpreter;
use tickwell_script_language::ast::{Argument, CallStyle, Expr};
use tickwell_script_language::sql::{Alteration, CreateTable, TableName};
use tickwell_script_value::{Context, Dict, Frame, Result, Table, Type, Value, Vector, bail, ensure, invalid};

use crate::invoke;
use crate::origin::table_of;

/// Calls a function with values, and then with options by name.
fn call_with(function: &str, values: Vec<Value>, options: &[Argument], interpreter: &mut Interpreter) -> Result<Value> {
    let callee = Expr::Constant(Context::function(interpreter, function)?.into());
    let mut call = Expr::apply(callee, values.into_iter().map(Expr::Constant), CallStyle::Brackets);
    if let Expr::Call(call) = &mut call {
        call.arguments.extend_from_slice(options);
    }
    interpreter.evaluate(&call)
}

fn path_of(path: &Expr, interpreter: &mut Interpreter) -> Result<Value> {
    let value = interpreter.evaluate(path)?;
    let is_path = value.as_str().is_some_and(|path| path.contains("://"));
    ensure!(is_path, "a database is named by a path such as \"dfs://prices\", and {path} is none");
    Ok(value)
}

pub fn database(
    path: &Expr,
    levels: &[(Arc<str>, Expr)],
    options: &[Argument],
    interpreter: &mut Interpreter,
) -> Result<()> {
    let path = path_of(path, interpreter)?;
    let exists = invoke(interpreter, "existsDatabase", [path.clone()])?.is_true()?;
    ensure!(!exists, "the database {} already exists", path.as_str().unwrap_or_default());
    let mut schemes = Vec::new();
    for (kind, scheme) in levels {
        let known = ["VALUE", "RANGE", "HASH", "LIST", "SEQ"].contains(&&**kind);
        ensure!(known, "a database is partitioned by VALUE, RANGE, HASH or LIST, not by {kind}");
        schemes.push([interpreter.evaluate(&Expr::name(kind))?, interpreter.evaluate(scheme)?]);
    }
    let [kind, scheme] = match <[_; 1]>::try_from(schemes) {
        Ok([only]) => only,
        Err(schemes) => {
            let levels =
                schemes.into_iter().map(|[kind, scheme]| invoke(interpreter, "database", ["".into(), kind, scheme]));
            let levels = Value::tuple(levels.collect::<Result<Vec<_>>>()?);
            [interpreter.evaluate(&Expr::name("COMPO"))?, levels]
        }
    };
    call_with("database", vec![path, kind, scheme], options, interpreter).map(drop)
}

/// What one option says of each column that has it.
fn column_options(create: &CreateTable, option: &str, interpreter: &mut Interpreter) -> Result<Dict> {
    let given = Dict::new(Type::String, Type::String, true);
    for column in &create.columns {
        for argument in column.options.iter().filter(|argument| argument.name.as_deref() == Some(option)) {
            given.insert((*column.name).into(), interpreter.evaluate(&argument.value)?)?;
        }
    }
    Ok(given)
}

pub fn table(create: &CreateTable, interpreter: &mut Interpreter) -> Result<()> {
    let layout = Frame::new(create.columns.iter().map(|column| (&*column.name, Vector::empty(column.declared))))?;
    let (mut table, name) = (Value::Table(Table::new(layout)), interpreter.evaluate(&create.name.table)?);
    let comments = column_options(create, "comment", interpreter)?;
    let mut options = create.options.clone();
    for (option, parameter) in [("compress", "compressMethods"), ("indexes", "indexes")] {
        let given = Some(column_options(create, option, interpreter)?).filter(|given| !given.is_empty());
        options
            .extend(given.map(|given| Argument { name: Some(parameter.into()), value: Expr::Constant(given.into()) }));
    }
    if let Some(path) = &create.name.database {
        let path = path_of(path, interpreter)?;
        let database = invoke(interpreter, "database", [path])?;
        let comment =
            options.iter().position(|option| option.name.as_deref() == Some("comment")).map(|at| options.remove(at));
        let mut values = vec![database, table, name];
        let function = if create.partitioned_by.is_empty() { "createDimensionTable" } else { "createPartitionedTable" };
        values.extend(
            (!create.partitioned_by.is_empty()).then(|| Vector::from_texts(create.partitioned_by.clone()).into()),
        );
        table = call_with(function, values, &options, interpreter)?;
        if let Some(comment) = comment {
            let comment = interpreter.evaluate(&comment.value)?;
            invoke(interpreter, "setTableComment", [table.clone(), comment])?;
        }
    } else {
        ensure!(
            create.partitioned_by.is_empty() && options.is_empty(),
            "only a table in a database has partitions, compression and indexes"
        );
        create.variable.iter().try_for_each(|variable| interpreter.bind(variable, table.clone()))?;
    }
    if !comments.is_empty() {
        invoke(interpreter, "setColumnComment", [table, comments.into()])?;
    }
    Ok(())
}

pub fn alter(table: &Expr, alteration: &Alteration, interpreter: &mut Interpreter) -> Result<()> {
    let table = Value::Table(table_of(table, interpreter)?);
    let name = |name: &Arc<str>| Value::from(&**name);
    match alteration {
        Alteration::Add(column, declared) => {
            invoke(interpreter, "addColumn", [table, name(column), declared.code().into()])
        }
        Alteration::Drop(column) => invoke(interpreter, "dropColumns!", [table, name(column)]),
        Alteration::Rename(from, to) => invoke(interpreter, "rename!", [table, name(from), name(to)]),
    }
    .map(drop)
}

pub fn drop_database(path: &Expr, if_exists: bool, interpreter: &mut Interpreter) -> Result<()> {
    let path = path_of(path, interpreter)?;
    if !if_exists || invoke(interpreter, "existsDatabase", [path.clone()])?.is_true()? {
        invoke(interpreter, "dropDatabase", [path])?;
    }
    Ok(())
}

pub fn drop_table(name: &TableName, if_exists: bool, interpreter: &mut Interpreter) -> Result<()> {
    let table = interpreter.evaluate(&name.table)?;
    let Some(path) = &name.database else {
        let text = table.as_str().ok_or_else(|| invalid!("a table's name must be a string"))?;
        match Interpreter::variable(interpreter, text) {
            Some(Value::Table(_)) => interpreter.remove_variable(text),
            None if if_exists => {}
            _ => bail!("there is no table '{text}'"),
        }
        return Ok(());
    };
    let path = path_of(path, interpreter)?;
    if !if_exists || invoke(interpreter, "existsTable", [path.clone(), table.clone()])?.is_true()? {
        let database = invoke(interpreter, "database", [path])?;
        invoke(interpreter, "dropTable", [database, table])?;
    }
    Ok(())
}
