mod coerce;
mod memory;
mod partition;
mod schema;
mod units;
