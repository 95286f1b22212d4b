//! The files under `tests/cases`, each in a session of its own.

use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use tickwell_script_language::{Environment, Interpreter};

use crate::case_file;

fn failures(file: &Path) -> Vec<String> {
    let mut interpreter = Interpreter::new(Environment::new(tickwell_script::library(), tickwell_script_sql::runner()));
    let printed = Arc::new(Mutex::new(String::new()));
    let sink = Arc::clone(&printed);
    interpreter.allow_files(true);
    interpreter.set_printer(move |line| *sink.lock() += &format!("{line}\n"));
    case_file::failures(&file.display().to_string(), &std::fs::read_to_string(file).unwrap(), |script| {
        let text = interpreter.run(script).and_then(|value| interpreter.terminal_text(&value));
        let printed = std::mem::take(&mut *printed.lock());
        text.map(|text| printed + &text).map_err(|error| error.to_string())
    })
}

fn check(part: &str) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/cases").join(part);
    let files = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let files: Vec<_> = files.filter(|path| path.extension().is_some_and(|extension| extension == "dos")).collect();
    assert!(!files.is_empty());
    let reports: Vec<String> = files.iter().flat_map(|file| failures(file)).collect();
    assert!(reports.is_empty(), "{}", reports.join("\n\n"));
}

macro_rules! parts {
    ($($part:ident),*) => {$(
        #[test]
        fn $part() {
            check(stringify!($part));
        }
    )*};
}

parts!(value, language, sql, series, math, text, collections, cep, joins, reactive, streams, windows);

#[test]
fn no_name_is_registered_twice() {
    assert_eq!(tickwell_script::library().repeated(), [] as [&str; 0]);
}

#[test]
fn no_function_panics_on_awkward_arguments() {
    let environment = Environment::new(tickwell_script::library(), tickwell_script_sql::runner());
    let mut names: Vec<&str> = environment.library().names().collect();
    names.sort_unstable();
    let seed = std::env::var("TICKWELL_TEST_SEED").map_or(1, |seed| seed.parse().unwrap());
    assert_eq!(crate::awkward_calls::panics(&environment, &names, 150, seed, &|_| {}), [] as [&str; 0]);
}
