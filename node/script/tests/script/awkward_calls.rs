//! Calls of every function with seeded, awkward arguments.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use tickwell_model::MemoryBudget;
use tickwell_script_language::{Environment, Interpreter};
use tickwell_script_value::{Context, Value, memory};

/// What functions mostly expect, so that a call gets past its first checks.
const USUAL: &str = r#"0; 1; 2; 3; 0.5; true; "a"; `a`b; 1..4; 4 1 3 1; 1.5 NULL -2.0 7.0; `a`b`a`c; 2024.01.30 + 0..3; 2d
    1.5 2 4 3 9 1 0 5$4:2; 2.0 1 1 3$2:2; table(1 1 2 2 as a, 0.5 1 NULL 4 as b); sum; add; 1:3"#;

const AWKWARD: &str = r#"NULL; 00i; 00F; -1; -5; 2147483647; -2147483647; 9223372036854775807l; -9223372036854775807l
    1e308; 1e-308; double("inf"); double("nan"); ""; "é漢"; "%"; "("; 'x'; blob("x"); decimal32(1.5, 2)
    decimal128("99999999999999999999999999999999999.999", 3); 0m; -3M; 2147483647y; 2000000000B; 3ns; 09:30:00; 2024.01M
    date(2147483647); date(-2147483647); timestamp(9223372036854775807l); nanotimestamp(-9223372036854775807l)
    time(-5); array(INT, 0); array(DOUBLE, 0); array(STRING, 0); array(DATE, 0); [7]; take(00F, 4); take(1.0, 4)
    -1 2147483647 NULL 0; [9223372036854775807l, -9223372036854775807l, 9223372036854775807l, 0]
    double(["inf", "nan", "1e308", "-1e308"]); symbol(["", "é", "a", "é"]); true false NULL true; decimal64(1..4, 9)
    timestamp([-9223372036854775807l, 0, 1, 9223372036854775807l]); 09:30:00 NULL 09:29:00 23:59:59; (); (1, "a")
    (1 2, 3 4 5); (1..4, 4..1); ((), ()); 3:1; -2:2147483647; 00i:00i; 0d:2d; array(INT[]); set(1 2); dict(INT, ANY)
    array(INT[]).append!([1 2, 3, NULL, 4 5 6]); dict(`a`b, (1 2, 3)); dict(1 2, 0.5 1); matrix(DOUBLE, 0, 0)
    matrix(DOUBLE, 0, 3); matrix(DOUBLE, 3, 0); matrix(DOUBLE, 2, 2); take(00F, 4)$2:2; `a`b`c`d$2:2; 1..4$1:4
    indexedSeries(2024.01.01 + 0..3, 1..4); table(1:0, `a`b, [INT, DOUBLE]); table(`x`y as a); <a + 1>; abs; x -> x
    keyedTable(`a, 1 2 as a, 3 4 as b); complex(1, 2); uuid("00000000-0000-0000-0000-000000000001")"#;

/// A call that runs longer than this is cancelled, which it must obey.
const PATIENCE: Duration = Duration::from_millis(100);

/// Returns the calls that panicked. `before` is told of each call, to find one that hangs.
pub fn panics(
    environment: &Arc<Environment>,
    names: &[&str],
    calls: usize,
    seed: u64,
    before: &dyn Fn(&str),
) -> Vec<String> {
    memory::install(MemoryBudget::new(1 << 30));
    let mut interpreter = Interpreter::new(Arc::clone(environment));
    let [usual, awkward] = [USUAL, AWKWARD].map(|list| {
        let texts = list.split([';', '\n']).map(str::trim);
        texts
            .map(|text| (text, interpreter.run(text).unwrap_or_else(|error| panic!("{text}: {error}"))))
            .collect::<Vec<_>>()
    });
    let (watched, flags) = mpsc::channel::<Arc<AtomicBool>>();
    std::thread::spawn(move || {
        let mut running = Arc::default();
        loop {
            match flags.recv_timeout(PATIENCE) {
                Ok(flag) => running = flag,
                Err(RecvTimeoutError::Timeout) => running.store(true, Relaxed),
                Err(RecvTimeoutError::Disconnected) => break,
            }
        }
    });
    let (mut failed, omitted) = (Vec::new(), ("", Value::Nothing));
    for name in names {
        let function = environment.library().function(name).unwrap();
        let required = function.params().iter().filter(|param| !param.optional).count();
        let mut random = StdRng::seed_from_u64(seed + name.bytes().map(u64::from).sum::<u64>());
        let mut accepted: Vec<Vec<&(&str, Value)>> = Vec::new();
        for _ in 0..calls {
            // Changing one argument of a call that was accepted reaches further than a wholly new call.
            let picks = match accepted.choose(&mut random).filter(|_| random.random_bool(0.8)) {
                Some(picks) => {
                    let (mut picks, at) = (picks.clone(), random.random_range(0..function.params().len().max(1)));
                    let pick = if random.random_bool(0.3) { &usual } else { &awkward }.choose(&mut random).unwrap();
                    picks.resize(picks.len().max(at + 1), &omitted);
                    picks[at] = pick;
                    picks
                }
                None => (0..required.max(1)).map(|_| usual.choose(&mut random).unwrap()).collect(),
            };
            let text = format!("{name}({})", picks.iter().map(|pick| pick.0).collect::<Vec<_>>().join(", "));
            let mut args: Vec<Value> = picks.iter().map(|pick| pick.1.copy()).collect();
            before(&text);
            interpreter.set_cancel_flag(Arc::default());
            watched.send(interpreter.cancel_flag()).unwrap();
            let call = || interpreter.call(&function, &mut args).and_then(|value| interpreter.terminal_text(&value));
            match catch_unwind(AssertUnwindSafe(call)) {
                Ok(Ok(_)) => accepted.push(picks),
                Ok(Err(_)) => {}
                Err(_) => {
                    failed.push(text);
                    interpreter = Interpreter::new(Arc::clone(environment));
                }
            }
        }
    }
    failed
}
