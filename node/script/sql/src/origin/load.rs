//! Reads the rows of an origin.

use tickwell_script_language::Interpreter;
use tickwell_script_value::source::{Filter, Scan, Source};
use tickwell_script_value::{Frame, Result, Text, Vector, cancel, memory};

use super::Origin;
use crate::rows::{Ids, Rows};
use crate::schema::{Member, Schema};
use crate::stored;
use crate::term::Term;

#[derive(Clone, Default)]
pub struct Request {
    pub conditions: Vec<Term>,
    pub columns: Ids,
    /// No more rows than this are needed.
    pub limit: Option<usize>,
}

impl Origin {
    pub fn load(&self, request: &Request, schema: &Schema, interpreter: &mut Interpreter) -> Result<Rows> {
        let member = &schema.members[self.members.start];
        match (&self.join, &member.source) {
            (Some(join), _) => memory::with_stack(|| join.load(request, schema, interpreter)),
            (None, Some(source)) => scan(member, &**source, request, schema, interpreter),
            (None, None) => {
                let used = &request.columns | &Term::columns_of(&request.conditions);
                let rows = numbered(member, &member.frame, &used, schema)?;
                rows.filter(&request.conditions, &request.columns, interpreter)
            }
        }
    }
}

/// Those columns of a member's rows that are used.
fn numbered(member: &Member, frame: &Frame, used: &Ids, schema: &Schema) -> Result<Rows> {
    let mut rows = Rows::new(frame.rows(), schema.width());
    for id in used.range(member.columns()) {
        rows.set(*id, frame.column(member.name_of(*id))?.clone());
    }
    if used.contains(&member.row_number()) {
        rows.set(member.row_number(), Vector::from_rows(&(0..frame.rows() as u32).collect::<Vec<_>>()));
    }
    Ok(rows)
}

fn scan(
    member: &Member,
    source: &dyn Source,
    request: &Request,
    schema: &Schema,
    interpreter: &mut Interpreter,
) -> Result<Rows> {
    let (filters, rest) = stored::filters(&request.conditions, member, schema);
    let used = &request.columns | &Term::columns_of(&rest);
    let mut names: Vec<Text> = used.range(member.columns()).map(|id| member.name_of(*id).clone()).collect();
    if names.is_empty() {
        // Some column must be read to count the rows.
        names.extend(member.frame.iter().min_by_key(|(_, column)| column.width()).map(|(name, _)| name.clone()));
    }
    let limit = request.limit.filter(|_| rest.is_empty());
    let mut read = |filters: Vec<Filter>| {
        let frame = source.scan(&Scan { columns: Some(names.clone()), filters, limit, ..Scan::default() })?;
        numbered(member, &frame, &used, schema)?.filter(&rest, &request.columns, interpreter)
    };
    if rest.is_empty() || rest.iter().any(Term::looks_across_rows) {
        return read(filters);
    }
    // Filtering one partition at a time keeps in memory only the rows that pass.
    let mut rows = numbered(member, &member.frame, &request.columns, schema)?;
    for part in source.parts(&filters)? {
        cancel::check()?;
        rows.append(&read(filters.iter().cloned().chain(part.filters()).collect())?)?;
        if request.limit.is_some_and(|limit| rows.count >= limit) {
            break;
        }
    }
    Ok(rows)
}
