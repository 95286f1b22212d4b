//! The engines that join two streams.
//!
//! They differ only in their `Rule`, which says when rows meet and how long they wait. It works on the keys, times and
//! numbers of rows. The values stay in each side's columns until all that a batch has released is evaluated at once.

mod arguments;
mod buffer;
mod engine;
mod equi;
mod keyed;
mod output;
mod refresh;
mod sides;
mod timed;

use tickwell_script_value::Library;

const TABLES: &str = "name, leftTable, rightTable, outputTable";
const SNAPSHOTS: &str = "[snapshotDir], [snapshotIntervalInMsgCount]";

pub fn register(library: &mut Library) {
    let signature = |name: &str, own: &str| format!("{name}({TABLES}, {own}, {SNAPSHOTS})");
    let asof = "metrics, matchingColumn, [timeColumn], [useSystemTime=false], [delayedTime], [garbageSize=5000], \
        [sortByTime=false], [outputElapsedMicroseconds=false]";
    library.add(&signature("createAsofJoinEngine", asof), timed::create_asof);
    let window = "window, metrics, matchingColumn, [timeColumn], [useSystemTime=false], [garbageSize=5000], \
        [maxDelayedTime], [nullFill], [outputElapsedMicroseconds=false], [sortByTime=false], [closed='left'], \
        [cachedTableCapacity], [keyPurgeFreqInSec], [timeoutTrigger=false]";
    library.add(&signature("createWindowJoinEngine", window), timed::create_window);
    let equi = "metrics, matchingColumn, timeColumn, [garbageSize=5000], [maxDelayedTime]";
    library.add(&signature("createEquiJoinEngine|createEqualJoinEngine", equi), equi::create);
    let lookup = "metrics, matchingColumn, [rightTimeColumn], [checkTimes], [outputElapsedMicroseconds=false], \
        [keepDuplicates=false], [isInnerJoin]";
    library.add(&signature("createLookupJoinEngine", lookup), keyed::create_lookup);
    let left_semi = "metrics, matchingColumn, [garbageSize=5000], [updateRightTable=false]";
    library.add(&signature("createLeftSemiJoinEngine", left_semi), keyed::create_left_semi);
    let snapshot = "metrics, matchingColumn, [timeColumn], [outputElapsedMicroseconds=false], \
        [keepLeftDuplicates=false], [keepRightDuplicates=false], [isInnerJoin=true]";
    library.add(&signature("createSnapshotJoinEngine", snapshot), keyed::create_snapshot);
}
