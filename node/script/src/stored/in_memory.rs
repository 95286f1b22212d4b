//! A partitioned table in memory. Its rows are held in the order of their arrival, and read partition by partition.

use parking_lot::{Mutex, MutexGuard};
use tickwell_script_value::source::{Alteration, Edit, Filter, Part, Scan, Source, Upsert};
use tickwell_script_value::{Frame, Result, Table, Text, Value, Vector, bail, cancel, ensure};

use super::{Domain, report_outside, scheme, upsert};
use tickwell_script_value::source::project;

pub(crate) struct InMemory {
    domain: Domain,
    /// One, unless the table is a view of several.
    tables: Vec<Table>,
    is_view: bool,
    /// Held by each writer. It counts the writes that moved or changed rows.
    edits: Mutex<u64>,
}

/// Some of a table's rows, in order, and where they lie in it.
pub(crate) struct Found {
    pub rows: Frame,
    pub positions: Vec<u32>,
    /// The positions hold until the table's count of edits changes.
    pub edits: u64,
}

impl InMemory {
    pub(crate) fn new(domain: Domain, rows: Table) -> Self {
        Self { domain, tables: vec![rows], is_view: false, edits: Mutex::default() }
    }

    /// A view, which is written only through its tables.
    pub(super) fn over(domain: Domain, tables: Vec<Table>) -> Result<Self> {
        let view = Self { domain, tables, is_view: true, edits: Mutex::default() };
        ensure!(view.tables.iter().all(|table| table.source().is_none()), "each partition must be a table in memory");
        view.frame().map(|_| view)
    }

    fn frame(&self) -> Result<Frame> {
        let mut all = self.tables[0].frame()?;
        self.tables[1..].iter().try_for_each(|table| all.append(&table.frame()?)).map(|()| all)
    }

    fn lock(&self) -> Result<MutexGuard<'_, u64>> {
        ensure!(!self.is_view, "this table only shows the rows of others; write to them instead");
        loop {
            match self.edits.try_lock_for(cancel::CHECK_PERIOD) {
                Some(edits) => return Ok(edits),
                None => cancel::check()?,
            }
        }
    }

    fn positions(&self, all: &Frame, filters: &[Filter]) -> Result<Vec<u32>> {
        let passing = self.domain.passing(all, filters)?;
        if self.domain.levels.is_empty() || self.is_view {
            return Ok(passing);
        }
        let keys = project(all, Some(&self.domain.columns))?.take(&passing);
        let parts = scheme::split(&self.domain.levels, &self.domain.columns, &keys)?.0;
        Ok(parts.into_iter().flat_map(|(_, rows)| rows).map(|row| passing[row as usize]).collect())
    }

    fn found(&self, filters: &[Filter], edits: u64) -> Result<Found> {
        let all = self.frame()?;
        let positions = self.positions(&all, filters)?;
        Ok(Found { rows: all.take(&positions), positions, edits })
    }

    /// For a writer on another node, which then calls [`Self::apply_unless_edited`].
    pub(crate) fn find(&self, filters: &[Filter]) -> Result<Found> {
        self.found(filters, *self.lock()?)
    }

    pub(crate) fn apply_unless_edited(&self, seen: u64, edit: &Edit) -> Result<()> {
        let mut edits = self.lock()?;
        ensure!(*edits == seen, "another session changed the table meanwhile, so a part of this change was not made");
        self.apply(&mut edits, edit, None)
    }

    /// The edit's rows are positions in the table.
    fn apply(&self, edits: &mut u64, edit: &Edit, added: Option<&Frame>) -> Result<()> {
        if let Some(replacements) = &edit.replacements {
            let outside = scheme::split(&self.domain.levels, &self.domain.columns, replacements)?.1;
            ensure!(outside == 0, "nothing was changed, because a row would lie outside every partition");
        }
        *edits += 1;
        self.tables[0].change(|all| {
            let Some(replacements) = &edit.replacements else {
                let mut kept = vec![true; all.rows()];
                edit.rows.iter().for_each(|row| kept.get_mut(*row as usize).into_iter().for_each(|kept| *kept = false));
                *all = all.take(&(0..).zip(kept).filter_map(|(row, kept)| kept.then_some(row)).collect::<Vec<_>>());
                return Ok(());
            };
            let replacements = all.conform(replacements.columns())?;
            for (column, values) in
                all.columns_mut().iter_mut().zip(replacements.columns()).filter(|_| !edit.rows.is_empty())
            {
                column.scatter(&edit.rows, values)?;
            }
            added.into_iter().try_for_each(|added| all.append(added))
        })
    }

    fn inside(&self, rows: &Frame) -> Result<Frame> {
        let (parts, outside) = scheme::split(&self.domain.levels, &self.domain.columns, rows)?;
        report_outside(outside);
        Ok(if outside == 0 {
            rows.clone()
        } else {
            rows.take(&parts.into_iter().flat_map(|part| part.1).collect::<Vec<_>>())
        })
    }
}

/// An edit of some rows as one of the table in which they lie at `positions`.
pub(crate) fn placed(edit: Edit, positions: &[u32]) -> Result<Edit> {
    match edit.rows.iter().map(|row| positions.get(*row as usize).copied()).collect() {
        Some(rows) => Ok(Edit { rows, ..edit }),
        None => bail!("an edited row does not exist"),
    }
}

impl Source for InMemory {
    fn type_name(&self) -> String {
        "SEGMENTED IN-MEMORY TABLE".to_owned()
    }

    fn layout(&self) -> Result<Frame> {
        self.tables[0].layout()
    }

    fn schema_entries(&self) -> Result<Vec<(Text, Value)>> {
        scheme::entries(&self.domain.levels, Some((&self.domain.columns, &self.layout()?)))
    }

    fn rows(&self) -> Result<usize> {
        self.tables.iter().map(Table::rows).sum()
    }

    fn scan(&self, scan: &Scan) -> Result<Frame> {
        let all = self.frame()?;
        if scan.any_order {
            return self.domain.scanned(&all, scan);
        }
        let mut positions = self.positions(&all, &scan.filters)?;
        positions.truncate(scan.limit.unwrap_or(usize::MAX));
        Ok(project(&all, scan.columns.as_deref())?.take(&positions))
    }

    fn append(&self, rows: Frame) -> Result<usize> {
        let (rows, mut edits) = (self.inside(&rows)?, self.lock()?);
        *edits += u64::from(!self.tables[0].key_names().is_empty());
        self.tables[0].append(&rows)
    }

    fn partition_columns(&self) -> Result<Vec<Text>> {
        Ok(self.domain.columns.clone())
    }

    fn parts(&self, filters: &[Filter]) -> Result<Vec<Part>> {
        let scan = Scan { columns: Some(self.domain.columns.clone()), filters: filters.to_vec(), ..Scan::default() };
        let keys = self.domain.scanned(&self.frame()?, &scan)?;
        Ok(scheme::split(&self.domain.levels, &self.domain.columns, &keys)?.0.into_iter().map(|part| part.0).collect())
    }

    fn rewrite(&self, filters: &[Filter], edit: &mut dyn FnMut(&Frame) -> Result<Edit>) -> Result<usize> {
        let mut edits = self.lock()?;
        let found = self.found(filters, *edits)?;
        let edit = placed(edit(&found.rows)?, &found.positions)?;
        self.apply(&mut edits, &edit, None).map(|()| edit.rows.len())
    }

    fn upsert(&self, rows: Frame, options: &Upsert) -> Result<(usize, usize)> {
        ensure!(options.sort_columns.is_empty(), "only a stored table takes sortColumns");
        let named =
            if options.key_columns.is_empty() { self.tables[0].key_names() } else { options.key_columns.clone() };
        ensure!(!named.is_empty(), "keyColNames must be given for a table without keys");
        let (rows, mut edits) = (self.inside(&rows)?, self.lock()?);
        let plan =
            upsert::plan(&self.frame()?, &rows, &[named, self.domain.columns.clone()].concat(), options.ignore_null)?;
        self.apply(&mut edits, &plan.edit, Some(&plan.added))?;
        Ok((plan.added.rows(), rows.rows() - plan.added.rows()))
    }

    fn alter(&self, alterations: &[Alteration]) -> Result<()> {
        let mut edits = self.lock()?;
        *edits += 1;
        self.tables[0].change(|all| {
            alterations.iter().try_for_each(|alteration| alter(all, alteration))?;
            let lost = self.domain.columns.iter().find(|name| all.find(name).is_none());
            lost.map_or(Ok(()), |name| bail!("the partition column '{name}' cannot be dropped or renamed"))
        })
    }
}

fn alter(all: &mut Frame, alteration: &Alteration) -> Result<()> {
    let (mut names, mut columns) = (all.names().to_vec(), all.columns().to_vec());
    match alteration {
        Alteration::AddColumn(name, declared) => {
            names.push(name.clone());
            columns.push(Vector::nulls(*declared, all.rows())?);
        }
        Alteration::DropColumn(name) => {
            names.remove(all.position(name)?);
            columns.remove(all.position(name)?);
        }
        Alteration::RenameColumn { from, to } => names[all.position(from)?] = to.clone(),
        Alteration::Comment { .. } => bail!("a partitioned table in memory takes no comments"),
    }
    Frame::from_parts(names, columns).map(|altered| *all = altered)
}
