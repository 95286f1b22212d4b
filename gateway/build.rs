//! Generates the messages of every file in `proto/`. protox is the compiler, so that a build needs no protoc.

use std::error::Error;
use std::fs;

const FOLDER: &str = "../proto";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={FOLDER}");
    let mut files = fs::read_dir(FOLDER)?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()?;
    files.retain(|path| path.extension().is_some_and(|extension| extension == "proto"));
    files.sort();
    prost_build::Config::new().bytes(["."]).compile_fds(protox::compile(files, [FOLDER])?)?;
    Ok(())
}
