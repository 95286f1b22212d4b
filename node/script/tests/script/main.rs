mod awkward_calls;
mod case_file;
mod cases;
mod interpreter;
mod parser_fuzz;
mod streams;
mod values;
mod wire;
