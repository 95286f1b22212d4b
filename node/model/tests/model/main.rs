mod coerce;
mod memory;
mod schema;
mod units;
