//! What a program that embeds the interpreter relies on: cancellation, modules, and functions that move between nodes.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use tickwell_script_language::{Environment, Interpreter, is_unfinished};
use tickwell_script_value::{Context, ErrorKind, Value};

fn environment() -> Arc<Environment> {
    Environment::new(tickwell_script::library(), tickwell_script_sql::runner())
}

fn text(interpreter: &mut Interpreter, script: &str) -> String {
    match interpreter.run(script) {
        Ok(value) => interpreter.terminal_text(&value).unwrap(),
        Err(error) => error.to_string(),
    }
}

#[test]
fn nothing_swallows_a_cancellation() {
    let mut interpreter = Interpreter::new(environment());
    let flag = interpreter.cancel_flag();
    interpreter.set_printer(move |_| flag.store(true, Ordering::Relaxed));
    for script in [
        "do { try { print(1); do {} while (true) } catch (ex) {} } while (true)",
        "do { nothrowCall(def() { print(1); for (i in 0:4000000000000) {} }) } while (true)",
        "peach(def(x) { print(x); do {} while (true) }, 1..4)",
        "print(1); reduce(x -> x + 1, x -> true, 0)",
    ] {
        interpreter.cancel_flag().store(false, Ordering::Relaxed);
        assert_eq!(interpreter.run(script).unwrap_err().kind(), ErrorKind::Cancelled, "{script}");
    }
    interpreter.cancel_flag().store(false, Ordering::Relaxed);
    assert_eq!(text(&mut interpreter, "1 + 1"), "2");
}

#[test]
fn changes_in_place_keep_the_buffer() {
    let mut interpreter = Interpreter::new(environment());
    let address = |interpreter: &Interpreter| {
        interpreter.variable("v").unwrap().as_vector().unwrap().as_slice::<i32>().unwrap().as_ptr()
    };
    interpreter.run("v = 1..1000; v.append!(0); def poke(mutable w) { w[1] = 0 }").unwrap();
    let before = address(&interpreter);
    for script in ["v[0] = 5", "v[2] += 1", "v.append!(1).append!(2)", "poke(v)", "push = append!{v}; push(3); push(4)"]
    {
        interpreter.run(script).unwrap();
        assert_eq!(address(&interpreter), before, "{script}");
    }
    assert_eq!(text(&mut interpreter, "(v[0:3], v[1000:])"), "([5,0,4],[0,1,2,3,4])");
}

#[test]
fn an_exported_function_brings_all_that_it_needs() {
    let mut here = Interpreter::new(environment());
    here.run(
        "def step(x): x + 1
         def first(x): x.step()
         def step(x): x + 100
         def odd(n)
         def even(n): (n == 0) ? true : odd(n - 1)
         def odd(n): (n == 0) ? false : even(n - 1)
         class Box { held :: INT; def Box(x) { held = step(x) } }
         def scaled(by): x -> x * by",
    )
    .unwrap();
    let mut there = Interpreter::new(environment());
    there.run("def step(x): -1").unwrap();
    for (function, expected) in [
        ("x -> first(x) + step(x)", "109"),
        ("even", "true"),
        ("x -> Box(x).held", "104"),
        ("scaled(1 2)", "[4,8]"),
        ("compose(sub{, 1}, first)", "4"),
        ("call{scaled(3):E}", "[12]"),
    ] {
        let Value::Function(exported) = here.run(function).unwrap() else { panic!("{function}") };
        let portable = here.export(&exported).unwrap();
        let imported = there.import(&portable.source, portable.arguments).unwrap();
        let result = there.call(&imported, &mut [4.into()]).unwrap();
        assert_eq!(there.terminal_text(&result).unwrap(), expected, "{}", portable.source);
    }
    assert_eq!(text(&mut there, "step(0)"), "-1");
}

#[test]
fn modules_come_from_the_folder() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, text: &str| std::fs::write(folder.path().join(name), text).unwrap();
    std::fs::create_dir(folder.path().join("risk")).unwrap();
    write("risk/base.dos", "module risk::base\ndef unit(): 2");
    write("book.dos", "module book\nuse risk::base\nthrow 1\ndef sum(x): ::sum(x) * unit() + later()\ndef later(): 1");
    write("rival.dos", "module rival\ndef later(): 0");
    write("circle.dos", "module circle\nuse circle");
    let environment = environment();
    environment.set_modules_folder(folder.path());
    let mut interpreter = Interpreter::new(Arc::clone(&environment));
    assert_eq!(text(&mut interpreter, "use book\nsum(1 2)"), "7");
    assert!(text(&mut interpreter, "use rival\nlater()").contains("Both book and rival define later"));
    assert!(text(&mut interpreter, "use circle").contains("Module circle uses itself"));
    assert!(text(&mut interpreter, "loadModule(\"../book\")").contains("is not the name of a module"));
    write("rival.dos", "module rival\ndef later(): 9");
    assert_eq!(text(&mut interpreter, "use rival\nrival::later()"), "0");
    assert_eq!(text(&mut interpreter, "clearCachedModules()\ngo\nuse rival\nrival::later()"), "9");

    write("job.dos", "made = 3");
    let run = format!("run({:?}); made", folder.path().join("job.dos"));
    assert_eq!(interpreter.run(&run).unwrap_err().kind(), ErrorKind::Forbidden);
    interpreter.allow_files(true);
    assert_eq!(text(&mut interpreter, &run), "3");
}

#[test]
fn a_transaction_never_overwrites_another_session() {
    let environment = environment();
    let (mut first, mut second) = (Interpreter::new(Arc::clone(&environment)), Interpreter::new(environment));
    first.run("share table([1] as a) as book").unwrap();
    first.set_printer(move |_| assert_eq!(text(&mut second, "book.append!(table([3] as a)).a"), "[1,3]"));
    let outcome = text(&mut first, "transaction { book.append!(table([2] as a)); print(0) }");
    assert!(outcome.contains("Another session changed a table"), "{outcome}");
    assert_eq!(text(&mut first, "book.a"), "[1,3]");
}

#[test]
fn a_shell_can_tell_an_unfinished_statement() {
    for script in ["def f(x) {", "x = [1,", "x = 1 +", "s = \"a", "/* note", "if (a) b = 1 else"] {
        assert!(is_unfinished(script), "{script}");
    }
    for script in ["", "x = 1", "s = \"{\" // (", "<a>", "x = 1)"] {
        assert!(!is_unfinished(script), "{script}");
    }
}

#[test]
fn every_kind_of_line_end_ends_a_comment_and_counts_once() {
    for end in ["\n", "\r\n", "\r"] {
        let mut interpreter = Interpreter::new(environment());
        assert_eq!(text(&mut interpreter, &["// note", "x = 2", "x + 1"].join(end)), "3");
        assert!(text(&mut interpreter, &["x = 2", "", "throw 'stop'"].join(end)).contains("line #3"));
    }
}
