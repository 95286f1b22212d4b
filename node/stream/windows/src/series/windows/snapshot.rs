//! The open windows as a snapshot holds them. Steps are listed by key, and then in order of time.

use tickwell_script_value::{NULL_INT, Result, Value};
use tickwell_stream_core::saved::{self, Record};

use super::Windows;
use crate::STATE_VERSION;
use crate::series::track::{Pane, Track};
use crate::waits::Waits;

impl Windows {
    pub fn save(&self) -> Value {
        let unseen = Track::default();
        let tracks = || (0..self.input.keys.len()).map(|key| self.tracks.get(key).unwrap_or(&unseen));
        let panes = || tracks().zip(0..).flat_map(|(track, key)| track.panes.iter().map(move |pane| (key, *pane)));
        saved::record(
            STATE_VERSION,
            [
                ("origin", self.grid.origin.unwrap_or(NULL_INT).into()),
                ("newest", self.newest.into()),
                ("closedForAll", self.closed.into()),
                ("today", self.today.as_ref().map_or(NULL_INT, |today| today.start).into()),
                ("rows", self.rows.into()),
                ("keys", self.input.keys.save()),
                ("latest", saved::longs(tracks().map(|track| track.latest))),
                ("closed", saved::longs(tracks().map(|track| track.closed))),
                ("first", saved::longs(tracks().map(|track| track.first))),
                ("active", saved::longs(self.active.iter().map(|key| i64::from(*key)))),
                ("unreported", saved::longs(self.unreported.keys().map(i64::from))),
                ("stepKeys", saved::longs(panes().map(|(key, _)| key))),
                ("steps", saved::longs(panes().map(|(_, pane)| pane.number))),
                ("contents", self.store.save(&panes().map(|(_, pane)| pane.slot).collect::<Vec<_>>())),
            ],
        )
    }

    pub fn restore(&mut self, state: &Value) -> Result<()> {
        let record = Record::open(state, STATE_VERSION)?;
        self.input.keys.restore(&record.value("keys")?)?;
        let count = self.input.keys.len();
        let [latest, closed, first] = ["latest", "closed", "first"].map(|field| record.longs(field, Some(count)));
        let track = |((latest, closed), first)| Track::resumed(latest, closed, first);
        self.tracks = latest?.into_iter().zip(closed?).zip(first?).map(track).collect();
        let keys = record.ids("stepKeys", count)?;
        for ((key, number), slot) in keys.iter().zip(record.longs("steps", Some(keys.len()))?).zip(1..) {
            self.tracks[*key as usize].panes.push_back(Pane { number, slot });
        }
        self.store.restore(&record.value("contents")?, keys.len())?;
        self.active = record.ids("active", count)?;
        self.active.iter().for_each(|key| self.tracks[*key as usize].is_listed = true);
        self.unreported = Waits::resumed(&record.ids("unreported", count)?);
        self.grid.origin = record.long("origin")?;
        self.newest = record.long("newest")?.unwrap_or(NULL_INT);
        self.closed = record.long("closedForAll")?.unwrap_or(NULL_INT);
        self.today = self.grid.day.as_ref().zip(record.long("today")?).map(|(day, first)| day.steps(first));
        self.rows = record.long("rows")?.unwrap_or(0);
        Ok(())
    }
}
