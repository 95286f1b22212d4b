//! Damaged and deeply nested scripts end in a value or an error, and quoted code reads back as it was written.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use tickwell_script_language::{Environment, Interpreter, is_unfinished};

const PIECES: &str = r#"( ) [ ] { } < > <- -> , ; : :: .. ... . ? = += == != + - * ** / \ $ @ & && || ! # _$ _$$ :E :A :PU
    0 7 -3 2.5 1e 00i 9l 3d 1.5P 2031.04.09 2031.04M 06:15m 06:15:20.125 T `a ` "é" 'c' " ' /* // é NULL true INT x y t f sum each
    append! def defg if else for do while in return break try catch throw const mutable class self module use mapr go
    timer assert share as transaction select exec from where by group top and not between case when end update"#;

const SCRIPTS: [&str; 6] = [
    "def g(a, mutable b, c = 2) { for (i in a) { if (i > 1) b += i else continue } return b, c }\ng(x, y)",
    "class P { n :: INT[] VECTOR\n def P() { n.append!([1 2]) } def m(k): n[k] }\nP().m{0}()",
    "z = {a: 1 -2, \"é\": (x, <y + _$f as w>)}; z.a[:1] +:L {p, q -> p * q}{2}:E(y)",
    "try { throw `a`b } catch (ex) { assert 1, (ex[0] == \"USER\") ? 06:15m > 00m : 2031.04.09 06:15:20 }",
    "select sum(a) as s, case when b = `u then 2 else 3 end from t where a between 1 and 2 group by b order by s desc",
    "update t set a = a + 1 where b in `u; &w = x; const k = 1..3$1:3; timer(2) k[0, 1:]",
];

fn environment() -> Arc<Environment> {
    Environment::new(tickwell_script::library(), tickwell_script_sql::runner())
}

fn interpreter(environment: &Arc<Environment>) -> Interpreter {
    let mut interpreter = Interpreter::new(Arc::clone(environment));
    interpreter.run("x = 1 2 3; y = 5; f = \"a\"; t = table(1 2 as a, `u`v as b)").unwrap();
    interpreter
}

fn damaged(random: &mut StdRng, pieces: &[&str]) -> String {
    if random.random_bool(0.3) {
        let piece = |_| format!("{}{}", pieces.choose(random).unwrap(), ["", " ", " ", "\n"].choose(random).unwrap());
        return (0..8).map(piece).collect();
    }
    let mut script: Vec<char> = SCRIPTS.choose(random).unwrap().chars().collect();
    for _ in 0..random.random_range(1..3) {
        let from = random.random_range(0..=script.len());
        let to = script.len().min(from + random.random_range(0..4));
        script.splice(from..to, format!(" {} ", pieces.choose(random).unwrap()).chars());
    }
    script.into_iter().collect()
}

#[test]
fn damaged_scripts_never_panic() {
    let (environment, mut random) = (environment(), StdRng::seed_from_u64(5));
    let (pieces, cancelled): (Vec<_>, _) = (PIECES.split_whitespace().collect(), Arc::new(AtomicBool::new(false)));
    for script in SCRIPTS {
        interpreter(&environment).run(script).expect(script);
    }
    // A damaged script can be an endless loop.
    let (progress, watched) = mpsc::channel::<()>();
    let flag = Arc::clone(&cancelled);
    std::thread::spawn(move || {
        loop {
            match watched.recv_timeout(Duration::from_secs(1)) {
                Err(RecvTimeoutError::Timeout) => flag.store(true, Ordering::Relaxed),
                Err(RecvTimeoutError::Disconnected) => return,
                Ok(()) => {}
            }
        }
    });
    let (mut ran, mut refused) = (0, 0);
    for _ in 0..5000 {
        let script = damaged(&mut random, &pieces);
        progress.send(()).unwrap();
        cancelled.store(false, Ordering::Relaxed);
        is_unfinished(&script);
        let mut interpreter = interpreter(&environment);
        interpreter.set_cancel_flag(Arc::clone(&cancelled));
        match interpreter.run(&script) {
            Ok(_) => ran += 1,
            Err(error) => {
                assert!(
                    error.message().contains("[line #") || cancelled.load(Ordering::Relaxed),
                    "{script:?} gave {error}"
                );
                refused += 1;
            }
        }
    }
    assert!(ran > 20 && refused > 100, "{ran} ran and {refused} were refused");
}

#[test]
fn deep_nesting_is_refused() {
    let mut interpreter = interpreter(&environment());
    let shapes = [
        ("(", ")"),
        ("[", "]"),
        ("{", "}"),
        ("{a:", "}"),
        ("<", ">"),
        ("- ", ""),
        ("abs ", ""),
        ("abs(", ")"),
        ("x[", "]"),
        ("a -> ", ""),
        ("if (y) ", ""),
        ("y ? 1 : ", ""),
        ("", " + y"),
        ("", ".abs()"),
        ("", "[0]"),
        ("select * from (", ")"),
    ];
    for (open, close) in shapes {
        let script = format!("{}y{}", open.repeat(5000), close.repeat(5000));
        let error = interpreter.run(&script).expect_err(open);
        assert!(error.message().contains("the limit is"), "{open}y{close} gave {error}");
    }
    assert_eq!(interpreter.run(&format!("y{}", " + y".repeat(999))).unwrap().as_int(), Some(5000));
}

fn arithmetic(random: &mut StdRng, depth: u32) -> String {
    if depth == 0 {
        return (*["x", "y", "2", "-3", "1.5"].choose(random).unwrap()).to_owned();
    }
    let [a, b] = [(); 2].map(|()| {
        let inner = random.random_range(0..depth);
        arithmetic(random, inner)
    });
    match *["+", "-", "*", "\\", "<", "==", "&&", "||", "sub", "neg", "abs", "?"].choose(random).unwrap() {
        "neg" => format!("-({a})"),
        "abs" => format!("({a}).abs()"),
        "?" => format!("(y > 1) ? ({a}) : ({b})"),
        operator => format!("({a}) {operator} ({b})"),
    }
}

#[test]
fn printed_code_means_the_same() {
    let (mut interpreter, mut random) = (interpreter(&environment()), StdRng::seed_from_u64(6));
    for _ in 0..500 {
        let written = arithmetic(&mut random, 4);
        let code = interpreter.run(&format!("<{written}>")).unwrap();
        let printed = interpreter.terminal_text(&code).unwrap();
        let [direct, reread] =
            [written.clone(), format!("eval({printed})")].map(|script| format!("{:?}", interpreter.run(&script).ok()));
        assert_eq!(direct, reread, "{written} was printed as {printed}");
    }
}
