mod coerce;
mod memory;
mod partition;
mod schema;
mod scheme;
mod units;
