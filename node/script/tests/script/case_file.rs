//! Runs a file of cases: script lines, then `//= a line of the output` or `//! part of the error`.

/// What a script shows on the terminal, or its error.
pub type Outcome = Result<String, String>;

fn squeezed(line: &str) -> String {
    line.split_whitespace().collect::<Vec<_>>().join(" ")
}

fn agrees(expectations: &[&str], outcome: &Outcome) -> bool {
    let wanted = expectations.iter().map(|line| squeezed(&line[3..]));
    match outcome {
        Ok(text) => {
            let shown = text.lines().map(squeezed).filter(|line| !line.is_empty());
            expectations.iter().all(|line| line.starts_with("//=")) && wanted.filter(|line| !line.is_empty()).eq(shown)
        }
        Err(message) => {
            let named = wanted.into_iter().all(|part| squeezed(message).contains(&part));
            named && !expectations.is_empty() && expectations.iter().all(|line| line.starts_with("//!"))
        }
    }
}

/// Returns a report of each case that fails.
pub fn failures(name: &str, text: &str, mut run: impl FnMut(&str) -> Outcome) -> Vec<String> {
    let is_expectation = |line: &&str| line.starts_with("//=") || line.starts_with("//!");
    let lines: Vec<&str> = text.lines().collect();
    let (mut reports, mut read) = (Vec::new(), 0);
    for case in lines.chunk_by(|line, next| !is_expectation(line) || is_expectation(next)) {
        let (script, expectations) = case.split_at(case.iter().position(is_expectation).unwrap_or(case.len()));
        read += case.len();
        let outcome = run(&script.join("\n"));
        let passed = if expectations.is_empty() { outcome.is_ok() } else { agrees(expectations, &outcome) };
        if !passed {
            let (last, wanted) = (script.last().unwrap_or(&""), expectations.join("\n"));
            let got = outcome.unwrap_or_else(|message| format!("error: {message}"));
            reports.push(format!("{name}:{read}: {last}\n{wanted}\ngot: {got}"));
        }
    }
    reports
}
