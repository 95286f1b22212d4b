//! The tables of a statement, and a number for each of their columns.

use std::ops::Range;
use std::sync::Arc;

use tickwell_model::names::same_ignoring_case;
use tickwell_script_value::source::Source;
use tickwell_script_value::{Error, Frame, Result, Table, Text, Vector, invalid, suggestion};

pub type Id = usize;

/// The columns that `*` stands for, each with its name there.
pub type Visible = Vec<(Text, Id)>;

#[derive(Clone)]
pub struct Member {
    pub name: Text,
    pub table: Table,
    /// A snapshot of the rows; with a source, only the columns.
    pub frame: Frame,
    pub source: Option<Arc<dyn Source>>,
    first: Id,
}

#[derive(Clone, Default)]
pub struct Schema {
    pub members: Vec<Member>,
    pub visible: Visible,
}

impl Member {
    pub fn columns(&self) -> Range<Id> {
        self.first..self.row_number()
    }

    /// A hidden column that holds each row's position in the table.
    pub fn row_number(&self) -> Id {
        self.first + self.frame.columns().len()
    }

    pub fn name_of(&self, id: Id) -> &Text {
        &self.frame.names()[id - self.first]
    }

    pub fn column(&self, id: Id) -> &Vector {
        &self.frame.columns()[id - self.first]
    }

    pub fn find(&self, name: &str) -> Option<Id> {
        self.frame.find(name).map(|at| self.first + at)
    }

    pub fn visible(&self) -> Visible {
        self.frame.names().iter().cloned().zip(self.columns()).collect()
    }
}

impl Schema {
    /// Returns the new member's position.
    pub fn add(&mut self, name: Text, table: Table) -> Result<usize> {
        let source = table.source().cloned();
        let frame = if source.is_some() { table.layout() } else { table.frame() }?;
        self.members.push(Member { name, table, frame, source, first: self.width() });
        Ok(self.members.len() - 1)
    }

    pub fn width(&self) -> usize {
        self.members.last().map_or(0, |last| last.row_number() + 1)
    }

    pub fn ids(&self, members: &Range<usize>) -> Range<Id> {
        self.members[members.start].first..self.members[members.end - 1].row_number() + 1
    }

    pub fn owner(&self, id: Id) -> &Member {
        &self.members[self.members.partition_point(|member| member.first <= id) - 1]
    }

    pub fn member(&self, name: &str) -> Option<&Member> {
        let exact = self.members.iter().find(|member| member.name == name);
        exact.or_else(|| self.members.iter().find(|member| same_ignoring_case(&member.name, name)))
    }

    pub fn has_source(&self) -> bool {
        self.members.iter().any(|member| member.source.is_some())
    }

    pub fn find(&self, table: Option<&str>, name: &str) -> Option<Id> {
        match table {
            Some(table) => self.member(table)?.find(name),
            None => self.find_among(0..self.members.len(), &self.visible, name),
        }
    }

    /// The leftmost column of that name, or else the one to which a join gave it.
    pub fn find_among(&self, members: Range<usize>, visible: &Visible, name: &str) -> Option<Id> {
        let renamed = || visible.iter().find(|(label, _)| same_ignoring_case(label, name)).map(|(_, id)| *id);
        self.members[members].iter().find_map(|member| member.find(name)).or_else(renamed)
    }

    pub fn unknown(&self, name: &str) -> Error {
        let names = self.members.iter().flat_map(|member| member.frame.names()).map(Text::as_str);
        invalid!("unrecognized column name '{name}'{}", suggestion(name, names))
    }
}
