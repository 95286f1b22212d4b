//! The trading calendars of markets, which users supply and the whole process shares.
//!
//! Each is kept as `NAME.csv`, as in DolphinDB: the header `holidayDate` or `tradingDate`, then a date on each line.

use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::RwLock;
use tickwell_script_value::temporal::{civil_from_days, days_from_civil, weekday};
use tickwell_script_value::{
    Call, Error, ErrorKind, Library, NULL_INT, Result, Scalar, Type, Value, Vector, display, ensure, invalid, memory,
};

use super::anchors::{Anchors, business_day, business_number};
use super::days::day_argument;
use super::literal::Written;

const KINDS: [&str; 2] = ["holidayDate", "tradingDate"];
const MAX_MARKETS: usize = 1_000;
const MAX_DAYS: usize = 100_000;

static CALENDARS: RwLock<Calendars> = RwLock::new(Calendars { folder: None, markets: BTreeMap::new() });

struct Calendars {
    folder: Option<PathBuf>,
    markets: BTreeMap<String, Arc<Market>>,
}

pub struct Market {
    name: String,
    /// Whether `days` are those on which the market is open. Otherwise it is closed on them and at weekends.
    lists_open_days: bool,
    /// In rising order.
    days: Vec<i64>,
    /// For each holiday from Monday to Friday, the number of the next open day.
    reopenings: Vec<i64>,
}

pub fn register(library: &mut Library) {
    library.add("addMarketHoliday(marketName, holiday, [dateType='holidayDate'])", |call| store(call, true));
    library.add("updateMarketHoliday(marketName, holiday)", |call| store(call, false));
    library.add("deleteMarketHoliday(marketName)", delete);
    library.add("getMarketCalendar(marketName, [startDate], [endDate])", open_days);
    library.add("getTradingCalendarType(marketName)", |call| Ok(Market::named(&call.text(0)?)?.kind().into()));
    library.add("listAllMarkets()", |_| {
        Ok(Vector::from_texts(CALENDARS.read().markets.keys().map(String::as_str)).into())
    });
}

/// Loads the calendars in `folder`, and keeps later changes there. Until then they are held in memory only.
pub fn open_calendars(folder: &Path) -> Result<()> {
    let mut markets = BTreeMap::new();
    for entry in folder.exists().then(|| fs::read_dir(folder)).transpose()?.into_iter().flatten() {
        let path = entry?.path();
        let Some(name) = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".csv")) else { continue };
        let market = fs::read_to_string(&path).map_err(Error::from).and_then(|text| Market::parse(name, &text));
        markets.insert(name.to_owned(), Arc::new(market.map_err(|error| error.context(path.display()))?));
    }
    *CALENDARS.write() = Calendars { folder: Some(folder.to_owned()), markets };
    Ok(())
}

impl Market {
    fn new(name: &str, lists_open_days: bool, mut days: Vec<i64>) -> Result<Self> {
        ensure!(days.len() <= MAX_DAYS, "a calendar has at most {MAX_DAYS} dates");
        ensure!(!days.contains(&NULL_INT), "a calendar's dates must not be null");
        days.sort_unstable();
        days.dedup();
        let holidays = days.iter().filter(|day| !lists_open_days && weekday(**day) < 5);
        let reopenings = holidays.zip(0..).map(|(day, earlier)| business_number(*day) - earlier).collect();
        Ok(Self { name: name.to_owned(), lists_open_days, days, reopenings })
    }

    fn parse(name: &str, text: &str) -> Result<Self> {
        let mut lines = text.trim_start_matches('\u{feff}').lines().map(str::trim).filter(|line| !line.is_empty());
        let kind = lines.next().filter(|header| KINDS.contains(header));
        let kind = kind.ok_or_else(|| invalid!("the first line must be holidayDate or tradingDate"))?;
        let day = |line| {
            let date = Written::parse(line).filter(|written| written.ty == Type::Date);
            date.map(|date| date.days).ok_or_else(|| invalid!("'{line}' is not a date such as 2024.12.25"))
        };
        Self::new(name, kind == KINDS[1], lines.map(day).collect::<Result<_>>()?)
    }

    pub fn named(name: &str) -> Result<Arc<Self>> {
        let missing =
            || Error::not_found(format!("there is no trading calendar '{name}'; add it with addMarketHoliday"));
        CALENDARS.read().markets.get(name).cloned().ok_or_else(missing)
    }

    fn kind(&self) -> &'static str {
        KINDS[usize::from(self.lists_open_days)]
    }

    fn outside(&self) -> Error {
        invalid!("the date is outside the trading calendar '{}'", self.name)
    }

    /// Open days are numbered as [`Anchors`] are.
    pub fn day(&self, number: i64) -> Result<i64> {
        if self.lists_open_days {
            return usize::try_from(number)
                .ok()
                .and_then(|at| self.days.get(at).copied())
                .ok_or_else(|| self.outside());
        }
        Ok(business_day(number + self.reopenings.partition_point(|reopening| *reopening <= number) as i64))
    }

    pub fn at_or_before(&self, day: i64) -> Result<i64> {
        let listed = self.days.partition_point(|listed| *listed <= day);
        if self.lists_open_days {
            let is_covered = self.days.last().is_some_and(|last| day <= *last);
            return is_covered.then_some(listed as i64 - 1).ok_or_else(|| self.outside());
        }
        let (number, mut holidays) = (business_number(day), 0..self.reopenings.len());
        while !holidays.is_empty() {
            let middle = holidays.start.midpoint(holidays.end);
            let is_past = self.reopenings[middle] + middle as i64 <= number;
            holidays = if is_past { middle + 1..holidays.end } else { holidays.start..middle };
        }
        Ok(number - holidays.start as i64)
    }

    fn save(&self, folder: &Path) -> Result<()> {
        fs::create_dir_all(folder)?;
        let dates = self.days.iter().map(|day| display::plain(&Scalar::Int(Type::Date, *day)) + "\n");
        let draft = folder.join(format!("{}.draft", self.name));
        let mut file = fs::File::create(&draft)?;
        file.write_all(format!("{}\n{}", self.kind(), dates.collect::<String>()).as_bytes())?;
        file.sync_all()?;
        fs::rename(draft, folder.join(format!("{}.csv", self.name)))?;
        Ok(fs::File::open(folder)?.sync_all()?)
    }
}

/// Calendars are files, so changing them takes the same right.
fn check_right(call: &mut Call) -> Result<()> {
    call.context.file(".").map(drop)
}

fn store(call: &mut Call, is_new: bool) -> Result<Value> {
    check_right(call)?;
    let (name, dates) = (call.text(0)?, call.vector(1)?);
    if dates.ty() != Type::Date {
        return Err(call.wrong(1, "a DATE vector"));
    }
    let lists_open_days =
        if is_new { call.choice(2, &KINDS)? == KINDS[1] } else { Market::named(&name)?.lists_open_days };
    if is_new && (name.len() != 4 || !name.bytes().all(|letter| letter.is_ascii_uppercase())) {
        return Err(call.wrong(0, "four capital letters"));
    }
    let market = Market::new(&name, lists_open_days, dates.ints()?.into_owned())?;
    let mut calendars = CALENDARS.write();
    if is_new && calendars.markets.contains_key(name.as_str()) {
        return Err(Error::new(ErrorKind::AlreadyExists, format!("the market '{name}' already exists")));
    }
    ensure!(!is_new || calendars.markets.len() < MAX_MARKETS, "there are at most {MAX_MARKETS} calendars");
    calendars.folder.as_deref().map(|folder| market.save(folder)).transpose()?;
    calendars.markets.insert(name.to_string(), Arc::new(market));
    Ok(Value::Nothing)
}

fn delete(call: &mut Call) -> Result<Value> {
    check_right(call)?;
    let market = Market::named(&call.text(0)?)?;
    let mut calendars = CALENDARS.write();
    calendars.folder.as_ref().map(|folder| fs::remove_file(folder.join(format!("{}.csv", market.name)))).transpose()?;
    calendars.markets.remove(&market.name);
    Ok(Value::Nothing)
}

fn open_days(call: &mut Call) -> Result<Value> {
    let market = Market::named(&call.text(0)?)?;
    let bound = |at, listed: Option<&i64>, (month, day)| {
        let default = listed.map(|listed| days_from_civil(civil_from_days(*listed).0, month, day));
        call.optional(at, day_argument)?.or(default).ok_or_else(|| call.wrong(at, "a date"))
    };
    let (first, last) = (bound(1, market.days.first(), (1, 1))?, bound(2, market.days.last(), (12, 31))?);
    let days = if market.lists_open_days {
        market.days.iter().copied().filter(|day| (first..=last).contains(day)).collect()
    } else {
        memory::admit((last - first).max(0) as usize, 12)?;
        let anchors = Anchors::Market(market);
        (anchors.at_or_after(first)?..=anchors.at_or_before(last)?).map(|n| anchors.day(n)).collect::<Result<_>>()?
    };
    Ok(Vector::from_ints(Type::Date, days).into())
}
