//! The table of statistics, and the families that each belongs to.

use tickwell_script_value::Result;

use super::options::Options;
use crate::kernel::{Joint, Paired, Pick, Power, Quantile, Shape, Spread};
use crate::stat::Stat;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Family {
    /// `sum`
    Aggregate,
    /// `msum`
    Moving,
    /// `tmsum`
    Timed,
    /// `cumsum`
    Running,
    /// `rowSum`
    Row,
    /// `rowCumsum`
    RowRunning,
    /// `msumTopN`
    MovingTop,
    /// `tmsumTopN`
    TimedTop,
    /// `cumsumTopN`
    RunningTop,
}

pub(super) struct Member {
    /// Without the family's prefix. Only an aggregate can have aliases.
    pub name: &'static str,
    pub inputs: &'static str,
    /// The parameters that come before a window.
    pub required: &'static str,
    /// The parameters that come after it.
    pub optional: &'static str,
    pub families: &'static [Family],
    pub stat: fn(&Options) -> Result<Stat>,
}

impl Member {
    pub fn arity(&self) -> usize {
        1 + usize::from(self.inputs.contains(','))
    }

    /// The default of its `mTopN` function.
    pub fn takes_oldest_ties(&self) -> bool {
        !matches!(self.name, "skew" | "kurtosis")
    }
}

use Family::*;

const STANDARD: &[Family] = &[Aggregate, Moving, Timed, Running, Row, MovingTop, TimedTop, RunningTop];
const ADDITIVE: &[Family] = &[Aggregate, Moving, Timed, Running, Row, RowRunning, MovingTop, TimedTop, RunningTop];
const WINDOWS: &[Family] = &[Moving, Timed, Running];

macro_rules! members {
    ($($name:literal($inputs:literal $(, before $required:literal)? $(, after $optional:literal)?)
        in $families:expr => $stat:expr;)*) => {
        pub(super) const MEMBERS: &[Member] = &[$(Member {
            name: $name,
            inputs: $inputs,
            required: concat!($(", ", $required)?),
            optional: concat!($(", ", $optional)?),
            families: $families,
            stat: $stat,
        }),*];
    };
}

// The aggregates count, min, max, first and last, and some others, have further forms and are registered by hand.
members! {
    "count"("X") in &[Moving, Timed, Running, Row] => |_| Ok(Stat::Count);
    "sum"("X") in ADDITIVE => |_| Ok(Stat::Sum);
    "sum2"("X") in &[Aggregate, Moving, Timed, Running, Row] => |_| Ok(Stat::Power(Power::Squares));
    "sum3"("X") in &[Aggregate, Running] => |_| Ok(Stat::Power(Power::Cubes));
    "sum4"("X") in &[Aggregate, Running] => |_| Ok(Stat::Power(Power::Fourths));
    "rms"("X") in &[Aggregate] => |_| Ok(Stat::Power(Power::RootMeanSquare));
    "avg"("X") in STANDARD => |_| Ok(Stat::Mean);
    "mean"("X") in &[Aggregate] => |_| Ok(Stat::Mean);
    "prod"("X") in &[Aggregate, Moving, Timed, Running, Row, RowRunning] => |_| Ok(Stat::Product);
    "max"("X") in &[Moving, Timed, Running, Row, RowRunning] => |_| Ok(Stat::Max);
    "min"("X") in &[Moving, Timed, Running, Row, RowRunning] => |_| Ok(Stat::Min);

    "first"("X") in &[Moving, Timed] => |_| Ok(Stat::Picked(Pick::First, None));
    "last"("X") in &[Moving, Timed] => |_| Ok(Stat::Picked(Pick::Last, None));
    "firstNot"("X", after "[k]") in &[Aggregate, Moving, Running] =>
        |o| Ok(Stat::Picked(Pick::FirstValid, o.scalar("k")?));
    "lastNot"("X", after "[k]") in &[Aggregate, Moving, Running] =>
        |o| Ok(Stat::Picked(Pick::LastValid, o.scalar("k")?));
    "atImax"("location, value") in &[Aggregate] => |_| Ok(Stat::Picked(Pick::FirstMax, None));
    "atImin"("location, value") in &[Aggregate] => |_| Ok(Stat::Picked(Pick::FirstMin, None));
    "ifirstNot"("X") in &[Moving] => |_| Ok(Stat::Position(Pick::FirstValid));
    "ilastNot"("X") in &[Moving] => |_| Ok(Stat::Position(Pick::LastValid));
    "imax"("X") in &[Aggregate, Moving, Row] => |_| Ok(Stat::Position(Pick::FirstMax));
    "imin"("X") in &[Aggregate, Moving, Row] => |_| Ok(Stat::Position(Pick::FirstMin));
    "imaxLast"("X") in &[Aggregate, Moving, Row] => |_| Ok(Stat::Position(Pick::LastMax));
    "iminLast"("X") in &[Aggregate, Moving, Row] => |_| Ok(Stat::Position(Pick::LastMin));

    "std"("X") in STANDARD => |_| Ok(Stat::Spread(Spread::Deviation));
    "stdp"("X") in STANDARD => |_| Ok(Stat::Spread(Spread::PopulationDeviation));
    "var"("X") in STANDARD => |_| Ok(Stat::Spread(Spread::Variance));
    "varp"("X") in STANDARD => |_| Ok(Stat::Spread(Spread::PopulationVariance));
    "sem"("X") in &[Aggregate] => |_| Ok(Stat::Spread(Spread::StandardError));
    "skew"("X", after "[biased=true]") in &[Aggregate, Moving, Timed, Row, MovingTop, TimedTop, RunningTop] =>
        |o| Ok(Stat::Shape(Shape::Skewness { biased: o.flag("biased", true)? }));
    "kurtosis"("X", after "[biased=true]") in &[Aggregate, Moving, Timed, Row, MovingTop, TimedTop, RunningTop] =>
        |o| Ok(Stat::Shape(Shape::Kurtosis { biased: o.flag("biased", true)? }));

    "med"("X") in &[Aggregate, Moving, Timed, Running] => |_| Ok(Stat::Quantile(Quantile::MEDIAN));
    "percentile"("X", before "percent", after "[interpolation='linear']")
        in &[Aggregate, Moving, Timed, Running, MovingTop] => |o| o.quantile("percent", 100.0);
    "quantile"("X", before "q", after "[interpolation='linear']") in &[Aggregate] => |o| o.quantile("q", 1.0);
    "mad"("X", after "[useMedian=false]") in &[Aggregate, Moving] =>
        |o| Ok(Stat::Deviation { median: o.flag("useMedian", false)? });
    "rank"("X", before "[ascending=true]", after "[ignoreNA=true], [tiesMethod='min'], [percent=false]") in WINDOWS =>
        |o| o.rank();

    "corr"("X, Y") in STANDARD => |_| Ok(Stat::Joint(Joint::Correlation));
    "covar"("X, Y") in STANDARD => |_| Ok(Stat::Joint(Joint::Covariance));
    "cov"("X, Y") in &[Aggregate] => |_| Ok(Stat::Joint(Joint::Covariance));
    "covarp"("X, Y") in STANDARD => |_| Ok(Stat::Joint(Joint::PopulationCovariance));
    "beta"("Y, X") in STANDARD => |_| Ok(Stat::Joint(Joint::Slope));
    "wsum"("X, Y") in ADDITIVE => |_| Ok(Stat::Paired(Paired::WeightedSum));
    "wsum2"("X, Y") in &[Aggregate] => |_| Ok(Stat::Paired(Paired::WeightedSquares));
    "wavg"("X, Y") in &[Aggregate, Moving, Timed, Running, Row] => |_| Ok(Stat::Paired(Paired::WeightedMean));
    "dot"("X, Y") in &[Row] => |_| Ok(Stat::Paired(Paired::WeightedSum));
    "euclidean"("X, Y") in &[Aggregate, Row] => |_| Ok(Stat::Paired(Paired::Euclidean));
    "tanimoto"("X, Y") in &[Aggregate, Row] => |_| Ok(Stat::Paired(Paired::Tanimoto));
    "cosine"("X, Y") in &[Aggregate] => |_| Ok(Stat::Paired(Paired::Cosine));
    "contextCount"("X, Y") in &[Aggregate] => |_| Ok(Stat::Context(&Stat::Count));
    "contextSum"("X, Y") in &[Aggregate] => |_| Ok(Stat::Context(&Stat::Sum));
    "contextSum2"("X, Y") in &[Aggregate] => |_| Ok(Stat::Context(&Stat::Power(Power::Squares)));

    "PositiveStreak"("X") in &[Running] => |_| Ok(Stat::Streak { largest: false });
    "maxPositiveStreak"("X") in &[Aggregate, Moving] => |_| Ok(Stat::Streak { largest: true });
    "TopRange"("X") in &[Moving, Timed] => |_| Ok(Stat::Range { below: true });
    "LowRange"("X") in &[Moving, Timed] => |_| Ok(Stat::Range { below: false });
    "maxDrawdown|mdd"("X", after "[ratio=true]") in &[Aggregate] =>
        |o| Ok(Stat::Drawdown { ratio: o.flag("ratio", true)? });
    "mdd"("X", after "[ratio=true]") in &[Running] => |o| Ok(Stat::Drawdown { ratio: o.flag("ratio", true)? });
}
