//! The cross-sectional engine: the latest row of each key, and metrics over all of those rows.

mod report;
mod trigger;

use std::time::Instant;

use tickwell_script_value::{Call, Frame, Library, Result, Table, TableKind, Value, Vector, cancel, ensure};
use tickwell_stream_core::saved::{Record, damaged, record};
use tickwell_stream_core::{Engine, Metric, Setup, Stat, Turn, columns};

use self::report::Report;
use self::trigger::{Step, Trigger};
use crate::STATE_VERSION;

pub(crate) fn register(library: &mut Library) {
    library.add(
        "createCrossSectionalEngine|createCrossSectionalAggregator(name, [metrics], dummyTable, [outputTable], \
         keyColumn, [triggeringPattern='perBatch'], [triggeringInterval=1000], [useSystemTime=true], [timeColumn], \
         [lastBatchOnly=false], [contextByColumn], [snapshotDir], [snapshotIntervalInMsgCount], [raftGroup], \
         [outputElapsedMicroseconds=false], [roundTime=true], [keyFilter], [updatedContextGroupsOnly=false])",
        create,
    );
}

struct CrossSectional {
    trigger: Trigger,
    time_column: Option<usize>,
    section: Section,
}

struct Section {
    latest: Table,
    keeps_last_time_only: bool,
    /// `None` for an engine that is only queried.
    report: Option<Report>,
}

fn create(call: &mut Call) -> Result<Value> {
    let (setup, layout) = (Setup::read(call, "CrossSectionalEngine")?, call.table(call.at("dummyTable"))?.layout()?);
    let latest = Table::keyed(&layout, TableKind::Keyed, &call.texts(call.at("keyColumn"))?, None)?;
    let time_name = call.optional(call.at("timeColumn"), Call::text)?.filter(|name| !name.is_empty());
    let (time_column, time_type) =
        time_name.map(|name| columns::time_column(&layout, &name, false)).transpose()?.unzip();
    let uses_system_time = call.flag(call.at("useSystemTime"), true)?;
    ensure!(uses_system_time || time_column.is_some(), "useSystemTime=false needs a timeColumn");
    let event_time = time_type.filter(|_| !uses_system_time);
    let trigger = Trigger::read(call, event_time)?;
    let keeps_last_time_only = call.flag(call.at("lastBatchOnly"), false)?;
    ensure!(!keeps_last_time_only || trigger.counts_keys(), "lastBatchOnly needs triggeringPattern='keyCount'");
    let reporting = ["metrics", "outputTable", "contextByColumn", "keyFilter"].map(|name| call.given(call.at(name)));
    let report = reporting.contains(&true).then(|| Report::read(call, &setup, &layout, event_time)).transpose()?;
    let engine = CrossSectional { trigger, time_column, section: Section { latest, keeps_last_time_only, report } };
    setup.start(call, vec![layout], Box::new(engine))
}

impl Engine for CrossSectional {
    fn process(&mut self, _: usize, rows: &Frame, turn: &mut Turn) -> Result<()> {
        let times = self.time_column.map(|at| rows.columns()[at].ints()).transpose()?;
        let now_ms = turn.now_ms;
        self.section.follow(turn, rows.rows(), |steps| self.trigger.feed(rows, times.as_deref(), now_ms, steps))
    }

    fn deadline(&self) -> Option<i64> {
        self.trigger.deadline()
    }

    fn tick(&mut self, turn: &mut Turn) -> Result<()> {
        self.section.follow(turn, 0, |steps| self.trigger.tick(steps))
    }

    fn save(&self) -> Result<Value> {
        let updated = self.section.report.as_ref().map_or(Value::NULL, |report| report.updated.save());
        Ok(record(
            STATE_VERSION,
            [("latest", self.section.latest.frame()?.into()), ("updated", updated), ("trigger", self.trigger.save())],
        ))
    }

    fn restore(&mut self, state: &Value) -> Result<()> {
        let saved = Record::open(state, STATE_VERSION)?;
        let Value::Table(latest) = saved.value("latest")? else { return Err(damaged("latest")) };
        self.section.clear()?;
        self.section.latest.append(&latest.frame()?)?;
        self.section.report.iter_mut().try_for_each(|report| report.updated.restore(&saved.value("updated")?))?;
        self.trigger.restore(&Record::open(&saved.value("trigger")?, STATE_VERSION)?, &self.section.latest.layout()?)
    }

    fn stat(&self) -> Stat {
        let latest = self.section.latest.frame().unwrap_or_default();
        let metrics = self.section.report.as_ref().map_or(&[][..], |report| &report.metrics);
        let (pattern, interval) = self.trigger.description();
        vec![
            ("numRows", (latest.rows() as i64).into()),
            ("numMetrics", metrics.len().into()),
            ("metrics", Metric::text(metrics).into()),
            ("triggeringPattern", pattern.into()),
            ("triggeringInterval", interval.into()),
            ("memoryUsed", (latest.columns().iter().map(Vector::bytes).sum::<usize>() as i64).into()),
        ]
    }

    fn rows(&self) -> Result<Option<Frame>> {
        self.section.latest.frame().map(Some)
    }
}

impl Section {
    /// Does the steps of a trigger. A metric that fails costs its own result, and no row or later result.
    fn follow(
        &mut self,
        turn: &mut Turn,
        batch_rows: usize,
        steps: impl FnOnce(&mut dyn FnMut(Step) -> Result<()>) -> Result<()>,
    ) -> Result<()> {
        let (started, mut computed) = (Instant::now(), Ok(()));
        steps(&mut |step| {
            cancel::check()?;
            match (step, &mut self.report) {
                (Step::Update(rows), report) => {
                    report.iter_mut().try_for_each(|report| report.updated.ids(&rows).map(drop))?;
                    self.latest.append(&rows)?;
                }
                (Step::Compute(time), Some(report)) => {
                    let outcome = report.compute(self.latest.frame()?, time, (started, batch_rows), turn);
                    computed = computed.clone().and(outcome);
                    report.updated.retain(&[]);
                }
                (Step::NewTime, _) if self.keeps_last_time_only => self.clear()?,
                (Step::Drop(rows), _) => turn.count_dropped(rows),
                _ => {}
            }
            Ok(())
        })?;
        computed
    }

    fn clear(&mut self) -> Result<()> {
        self.latest = Table::keyed(&self.latest.layout()?, TableKind::Keyed, &self.latest.key_names(), None)?;
        Ok(())
    }
}
