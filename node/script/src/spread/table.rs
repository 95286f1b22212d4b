//! A table whose partitions lie in the memories of several nodes. Its definition is durable, and its rows are not.
//!
//! The definition names each holder's process, so a holder that has restarted is missed and never taken for empty.

use std::any::Any;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tickwell_model::{Level, Rule};
use tickwell_script_language::Interpreter;
use tickwell_script_value::source::{Edit, Filter, Part, Scan, Source};
use tickwell_script_value::{
    Call, Declared, Error, ErrorKind, Frame, Library, Result, Scalar, Table, Text, Value, Vector, ensure,
};

use super::holder::{Step, frame, positions};
use super::parcel::{malformed, pack_filters};
use super::remote::{Request, exchange};
use crate::stored::{Connection, Domain, report_outside, scheme};
use crate::{Host, Peer, PeerRole};

const KIND: &str = "distributed table";
/// Keeps a message well below the limit on those between nodes.
const MAX_SENT_BYTES: usize = 32 << 20;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Definition {
    pub id: String,
    name: String,
    /// Each name and type.
    columns: Vec<(String, String)>,
    /// Each with its column. The first divides the rows among the holders.
    levels: Vec<(Level, String)>,
    /// The id and name of the node that holds each partition of the first level.
    holders: Vec<(String, String)>,
}

impl Definition {
    fn parse(text: &str) -> Result<Self> {
        let unreadable = |error| Error::new(ErrorKind::Corrupt, format!("a distributed table's definition: {error}"));
        serde_json::from_str(text).map_err(unreadable)
    }

    pub(super) fn all(host: &dyn Host) -> Result<Vec<Self>> {
        host.definitions(KIND)?.iter().map(|(_, text)| Self::parse(text)).collect()
    }

    pub(super) fn layout(&self) -> Result<Frame> {
        let column =
            |(name, declared): &(String, String)| Ok((name.clone(), Vector::empty(Declared::parse(declared)?)));
        Frame::new(self.columns.iter().map(column).collect::<Result<Vec<_>>>()?)
    }

    pub(super) fn domain(&self) -> Domain {
        let (levels, columns) = self.levels.iter().map(|(level, column)| (level.clone(), Text::from(column))).unzip();
        Domain { levels, columns }
    }
}

pub(super) struct Distributed {
    connection: Connection,
    definition: Definition,
}

pub(super) fn register(library: &mut Library) {
    library.add(
        "createDistributedInMemoryTable(tableName, colNames, colTypes, globalPartitionType, globalPartitionScheme, \
         globalPartitionColumn, [localPartitionType], [localPartitionScheme], [localPartitionColumn])",
        create,
    );
    library.add("loadDistributedInMemoryTable(tableName)", |call| {
        Distributed::load(Connection::of(call)?, &call.text(0)?)?.share(call)
    });
    library.add("dropDistributedInMemoryTable(tableName)", |call| {
        Distributed::load(Connection::of(call)?, &call.text(0)?)?.drop_everywhere().map(|()| Value::Nothing)
    });
}

fn create(call: &mut Call) -> Result<Value> {
    let (connection, names, types) = (Connection::of(call)?, call.texts(1)?, call.vector(2)?);
    ensure!(
        !names.is_empty() && names.len() == types.len(),
        "colNames and colTypes must be equally long, and not empty"
    );
    let column = |(name, ty): (&Text, Scalar)| Ok((name.to_string(), ty.as_declared()?.to_string()));
    let mut definition = Definition {
        id: format!("{:032x}", rand::random::<u128>()),
        name: call.text(0)?.into(),
        columns: names.iter().zip(types.scalars()).map(column).collect::<Result<_>>()?,
        levels: Vec::new(),
        holders: Vec::new(),
    };
    for at in [3, 6].into_iter().filter(|at| *at == 3 || call.given(*at)) {
        let level = scheme::level(scheme::method(call.arg(at))?, call.arg(at + 1))?;
        definition.levels.push((level, call.text(at + 2)?.into()));
    }
    definition.domain().resolved(&definition.layout()?)?;
    let count = match &definition.levels[0].0.rule {
        Rule::Value(values) => values.len(),
        Rule::Range(bounds) => bounds.len() - 1,
        Rule::List(lists) => lists.len(),
        Rule::Hash(buckets) => *buckets as usize,
    };
    let peers = connection.host.peers()?;
    let able: Vec<_> = peers
        .iter()
        .filter(|peer| peer.is_serving && matches!(peer.role, PeerRole::Data | PeerRole::Compute))
        .collect();
    ensure!(able.len() > 1, "a distributed table needs a cluster with two or more data or compute nodes");
    ensure!(
        (2..=able.len()).contains(&count),
        "the table needs 2 to {} global partitions, one a node, not {count}",
        able.len()
    );
    definition.holders = able[..count].iter().map(|peer| (peer.id.clone(), peer.name.clone())).collect();

    let text = serde_json::to_string(&definition).map_err(|error| Error::internal(error.to_string()))?;
    // Nothing is left of a table whose holders are all gone, as after a restart of the cluster.
    let define = move |before: Option<&str>| match before.map(Definition::parse).transpose()? {
        Some(held) if held.holders.iter().any(|(id, _)| peers.iter().any(|peer| peer.id == *id)) => {
            Err(Error::new(ErrorKind::AlreadyExists, format!("the distributed table '{}' already exists", held.name)))
        }
        _ => Ok(Some(text.clone())),
    };
    connection.host.change_definition(KIND, &definition.name, Box::new(define))?;
    let table = Distributed { connection, definition };
    if let Err(error) = (0..count).try_for_each(|at| table.ask(at, Step::Open, Vec::new()).map(drop)) {
        return table.drop_everywhere().and(Err(error));
    }
    table.share(call)
}

impl Distributed {
    pub(super) fn load(connection: Connection, name: &str) -> Result<Self> {
        let definition = Definition::all(&*connection.host)?.into_iter().find(|table| table.name == name);
        let missing = || Error::not_found(format!("there is no distributed table '{name}'"));
        Ok(Self { definition: definition.ok_or_else(missing)?, connection })
    }

    pub(super) fn of(table: &Table) -> Option<&Self> {
        (&**table.source()? as &dyn Any).downcast_ref()
    }

    pub(super) fn name(&self) -> &str {
        &self.definition.name
    }

    pub(super) fn into_table(self) -> Table {
        let name = self.definition.name.clone();
        let table = Table::from_source(Arc::new(self));
        table.set_name(&name);
        table
    }

    /// Also makes the table a shared variable of this node, unless another value has its name.
    fn share(self, call: &mut Call) -> Result<Value> {
        let (table, environment) = (self.into_table(), Interpreter::of(call)?.environment());
        if environment.shared(&table.name()).is_none_or(|held| Self::id_of(&held).is_some()) {
            environment.share(&table.name(), table.clone().into())?;
        }
        Ok(table.into())
    }

    pub(super) fn id_of(value: &Value) -> Option<&str> {
        if let Value::Table(table) = value { Self::of(table).map(|table| table.definition.id.as_str()) } else { None }
    }

    /// A node that cannot be told now forgets the table when it next opens or drops one.
    fn drop_everywhere(&self) -> Result<()> {
        self.connection.host.put_definition(KIND, &self.definition.name, None, true)?;
        let peers = self.connection.host.peers()?;
        peers.iter().filter(|peer| peer.is_serving).for_each(|peer| drop(self.send(peer, Step::Sweep, Vec::new())));
        Ok(())
    }

    fn holders(&self) -> std::ops::Range<usize> {
        0..self.definition.holders.len()
    }

    fn holder(&self, at: usize) -> Result<Peer> {
        let ((id, node), table) = (&self.definition.holders[at], &self.definition.name);
        self.connection.host.peers()?.into_iter().find(|peer| peer.id == *id).ok_or_else(|| {
            Error::not_found(format!(
                "the distributed table '{table}' has lost its rows on {node}, which stopped or restarted; \
                 drop the table and create it again"
            ))
        })
    }

    fn ask(&self, holder: usize, step: Step, arguments: Vec<Value>) -> Result<Value> {
        self.send(&self.holder(holder)?, step, arguments)
    }

    fn send(&self, peer: &Peer, step: Step, arguments: Vec<Value>) -> Result<Value> {
        let parts = [vec![(step as i32).into(), self.definition.id.as_str().into()], arguments].concat();
        let reply = exchange(&*self.connection.host, &self.connection.access().user, peer, Request::Share, parts);
        reply.map_err(|error| error.context(format_args!("the distributed table '{}'", self.definition.name)))
    }

    /// The rows that belong to each holder.
    fn divide(&self, rows: &Frame) -> Result<Vec<Vec<u32>>> {
        let (Domain { levels, columns }, mut shares) =
            (self.definition.domain(), vec![Vec::new(); self.holders().len()]);
        for (part, rows) in scheme::split(&levels, &columns, rows)?.0 {
            let holder = match &levels[0].rule {
                Rule::Value(values) => scheme::key(&part.keys[0]).and_then(|key| values.binary_search(&key).ok()),
                _ => part.keys[0].as_int().map(|number| number as usize),
            };
            holder.and_then(|holder| shares.get_mut(holder)).into_iter().for_each(|share| share.extend(&rows));
        }
        Ok(shares)
    }
}

impl Source for Distributed {
    fn type_name(&self) -> String {
        "DISTRIBUTED IN-MEMORY TABLE".to_owned()
    }

    fn layout(&self) -> Result<Frame> {
        self.definition.layout()
    }

    fn schema_entries(&self) -> Result<Vec<(Text, Value)>> {
        let Domain { levels, columns } = self.definition.domain();
        let mut entries = scheme::entries(&levels, Some((&columns, &self.layout()?)))?;
        entries.retain(|(name, _)| name != "partitionSites");
        entries.push((
            "partitionSites".into(),
            Vector::from_texts(self.definition.holders.iter().map(|(_, name)| name)).into(),
        ));
        Ok(entries)
    }

    fn rows(&self) -> Result<usize> {
        self.holders()
            .map(|at| Ok(self.ask(at, Step::Count, Vec::new())?.as_int().ok_or_else(malformed)? as usize))
            .sum()
    }

    fn scan(&self, scan: &Scan) -> Result<Frame> {
        let mut rows =
            Domain::default().scanned(&self.layout()?, &Scan { columns: scan.columns.clone(), ..Scan::default() })?;
        let columns = scan.columns.clone().map_or(Value::NULL, |names| Vector::from_texts(names).into());
        for holder in self.holders() {
            let limit = scan.limit.map_or(Value::NULL, |limit| (limit - rows.rows()).min(i64::MAX as usize).into());
            rows.append(&frame(&self.ask(
                holder,
                Step::Scan,
                vec![columns.clone(), pack_filters(&scan.filters)?, limit],
            )?)?)?;
        }
        Ok(rows)
    }

    fn append(&self, rows: Frame) -> Result<usize> {
        let (shares, mut added) = (self.divide(&rows)?, 0);
        self.holders().try_for_each(|holder| self.holder(holder).map(drop))?;
        let row_bytes = crate::system::bytes_of(&rows.clone().into()) / rows.rows().max(1);
        for (holder, share) in shares.iter().enumerate() {
            for piece in share.chunks((MAX_SENT_BYTES / row_bytes.max(1)).max(1)) {
                self.ask(holder, Step::Append, vec![rows.take(piece).into()])?;
                added += piece.len();
            }
        }
        report_outside(rows.rows() - added);
        Ok(added)
    }

    fn partition_columns(&self) -> Result<Vec<Text>> {
        Ok(self.definition.domain().columns)
    }

    fn parts(&self, filters: &[Filter]) -> Result<Vec<Part>> {
        let Domain { levels, mut columns } = self.definition.domain();
        let all = columns.clone();
        columns.dedup();
        let keys = self.scan(&Scan { columns: Some(columns), filters: filters.to_vec(), ..Scan::default() })?;
        Ok(scheme::split(&levels, &all, &keys)?.0.into_iter().map(|(part, _)| part).collect())
    }

    /// It is atomic on each holder, but not across them.
    fn rewrite(&self, filters: &[Filter], edit: &mut dyn FnMut(&Frame) -> Result<Edit>) -> Result<usize> {
        let (mut rows, mut places, mut edits) = (self.layout()?, Vec::new(), Vec::new());
        for holder in self.holders() {
            let found = self.ask(holder, Step::Find, vec![pack_filters(filters)?])?;
            let Some([found, at, count]) = found.as_tuple() else { return Err(malformed()) };
            rows.append(&frame(found)?)?;
            places.extend(positions(at)?.into_iter().map(|position| (holder, position)));
            edits.push(count.clone());
        }
        let Edit { rows: edited, replacements } = edit(&rows)?;
        let places = edited.iter().map(|row| places.get(*row as usize).copied()).collect::<Option<Vec<_>>>();
        let places = places.ok_or_else(|| Error::invalid("an edited row does not exist"))?;
        let of_holder = |holder| (0..).zip(&places).filter(move |(_, place)| place.0 == holder);
        if let Some(replacements) = &replacements {
            let stay = |(holder, mut rows): (usize, Vec<u32>)| {
                rows.sort_unstable();
                of_holder(holder).map(|(row, _): (u32, _)| row).eq(rows)
            };
            ensure!(
                self.divide(replacements)?.into_iter().enumerate().all(stay),
                "an update cannot move a row out of its global partition"
            );
        }
        for (holder, edits) in edits.into_iter().enumerate() {
            let (rows, positions): (Vec<u32>, Vec<u32>) = of_holder(holder).map(|(row, place)| (row, place.1)).unzip();
            let replacements = replacements.as_ref().map_or(Value::NULL, |all| all.take(&rows).into());
            if !rows.is_empty() {
                self.ask(holder, Step::Apply, vec![edits, Vector::from_rows(&positions).into(), replacements])?;
            }
        }
        Ok(edited.len())
    }
}
