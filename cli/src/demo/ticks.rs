//! One trading day of made-up quotes and trades. The generator is seeded, so both tables follow the same prices.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch, StringArray, TimestampMillisecondArray};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use tickwell_model::Result;

/// Each symbol with its opening price in cents.
const SYMBOLS: [(&str, i64); 5] =
    [("ALDR", 18_250), ("BRCH", 4_310), ("CEDR", 41_900), ("LRCH", 9_675), ("ROWN", 26_140)];
/// 2025-01-06 09:00 UTC.
const OPEN_MS: i64 = 1_736_154_000_000;
const QUOTES_PER_SYMBOL: i64 = 200_000;
/// Each quote falls somewhere in a slot this long, which makes the day eight hours.
const SLOT_MS: i64 = 144;
const QUOTES_PER_TRADE: usize = 4;

#[derive(Clone, Copy)]
pub enum Ticks {
    Quotes,
    Trades,
}

struct Quote {
    time_ms: i64,
    bid_cents: i64,
    ask_cents: i64,
}

impl Ticks {
    pub fn table(self) -> &'static str {
        match self {
            Self::Quotes => "quotes",
            Self::Trades => "trades",
        }
    }

    pub fn definition(self) -> String {
        let fields = match self {
            Self::Quotes => "bid DOUBLE, ask DOUBLE",
            Self::Trades => "price DOUBLE, size BIGINT",
        };
        format!("(symbol STRING TAG, ts TIMESTAMP NOT NULL, {fields}, TIMESTAMP KEY(ts)) WITH (update_mode='APPEND')")
    }

    /// A batch for each symbol, made when it is asked for.
    pub fn batches(self) -> impl Iterator<Item = Result<RecordBatch>> + Send {
        SYMBOLS.into_iter().map(move |(symbol, open_cents)| {
            let mut random = SmallRng::seed_from_u64(open_cents as u64);
            let quotes = walk(open_cents, &mut random);
            let columns = match self {
                Self::Quotes => quote_columns(&quotes),
                Self::Trades => trade_columns(&quotes, &mut random),
            };
            let symbols: ArrayRef = Arc::new(StringArray::from(vec![symbol; columns[0].1.len()]));
            Ok(RecordBatch::try_from_iter([("symbol", symbols)].into_iter().chain(columns))?)
        })
    }
}

fn walk(open_cents: i64, random: &mut SmallRng) -> Vec<Quote> {
    let widest_spread_cents = 2 + open_cents / 5_000;
    let mut bid_cents = open_cents;
    let quote = |slot| {
        bid_cents = (bid_cents + random.random_range(-1..=1)).max(1);
        let time_ms = OPEN_MS + slot * SLOT_MS + random.random_range(0..SLOT_MS - 1);
        Quote { time_ms, bid_cents, ask_cents: bid_cents + random.random_range(1..=widest_spread_cents) }
    };
    (0..QUOTES_PER_SYMBOL).map(quote).collect()
}

fn quote_columns(quotes: &[Quote]) -> [(&'static str, ArrayRef); 3] {
    [
        ("ts", times(quotes.iter().map(|quote| quote.time_ms))),
        ("bid", prices(quotes.iter().map(|quote| quote.bid_cents))),
        ("ask", prices(quotes.iter().map(|quote| quote.ask_cents))),
    ]
}

/// A trade takes the bid or the ask, a millisecond after the quote.
fn trade_columns(quotes: &[Quote], random: &mut SmallRng) -> [(&'static str, ArrayRef); 3] {
    let taken = || quotes.iter().step_by(QUOTES_PER_TRADE);
    [
        ("ts", times(taken().map(|quote| quote.time_ms + 1))),
        ("price", prices(taken().map(|quote| if random.random() { quote.bid_cents } else { quote.ask_cents }))),
        ("size", Arc::new(Int64Array::from_iter_values(taken().map(|_| 10 * random.random_range(1..=50))))),
    ]
}

fn times(values_ms: impl Iterator<Item = i64>) -> ArrayRef {
    Arc::new(TimestampMillisecondArray::from_iter_values(values_ms))
}

fn prices(values_cents: impl Iterator<Item = i64>) -> ArrayRef {
    Arc::new(Float64Array::from_iter_values(values_cents.map(|cents| cents as f64 / 100.0)))
}
