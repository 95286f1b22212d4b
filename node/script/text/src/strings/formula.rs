//! `convertExcelFormula`: a spreadsheet formula for one row, as an expression over the columns `col0`, `col1`...

use tickwell_script_value::{Call, Library, Result, Value, bail, ensure, invalid, memory};

use crate::apply::{bounded, edit_texts};

const MAX_COLUMN_LETTERS: usize = 3;
/// A spreadsheet's name, and those over a column, a row, all rows so far, and a moving window.
const AGGREGATES: [(&str, [&str; 4]); 8] = [
    ("SUM", ["sum", "rowSum", "cumsum", "msum"]),
    ("AVERAGE", ["avg", "rowAvg", "cumavg", "mavg"]),
    ("COUNT", ["count", "rowCount", "cumcount", "mcount"]),
    ("MAX", ["max", "rowMax", "cummax", "mmax"]),
    ("MIN", ["min", "rowMin", "cummin", "mmin"]),
    ("PRODUCT", ["prod", "rowProd", "cumprod", "mprod"]),
    ("STDEV", ["std", "rowStd", "cumstd", "mstd"]),
    ("VAR", ["var", "rowVar", "cumvar", "mvar"]),
];
const FUNCTIONS: [(&str, &str); 9] = [
    ("IF", "iif"),
    ("AND", "rowAnd"),
    ("OR", "rowOr"),
    ("NOT", "not"),
    ("ABS", "abs"),
    ("SQRT", "sqrt"),
    ("EXP", "exp"),
    ("LN", "log"),
    ("POWER", "pow"),
];
/// Longer ones first. A spreadsheet's division never floors.
const OPERATORS: [(&str, &str); 10] = [
    ("<>", "!="),
    ("<=", "<="),
    (">=", ">="),
    ("<", "<"),
    (">", ">"),
    ("=", "=="),
    ("+", "+"),
    ("-", "-"),
    ("*", "*"),
    ("/", "\\"),
];

/// A column from 0, and a row from 1.
type Cell = (i64, i64);

struct Converter<'a> {
    rest: &'a str,
    first: Cell,
    last: Cell,
}

pub fn register(library: &mut Library) {
    library.add("convertExcelFormula(formula, colStart, colEnd, rowStart, rowEnd)", convert);
}

fn column_number(letters: &str) -> Option<i64> {
    let is_column =
        (1..=MAX_COLUMN_LETTERS).contains(&letters.len()) && letters.bytes().all(|b| b.is_ascii_alphabetic());
    is_column.then(|| letters.bytes().fold(0, |number, letter| number * 26 + i64::from(letter & 31)) - 1)
}

fn convert(call: &mut Call) -> Result<Value> {
    let column = |at| column_number(&call.text(at)?).ok_or_else(|| call.wrong(at, "a column such as 'AB'"));
    let first = (column(1)?, bounded(call, 3, 0, 1..=i32::MAX.into())?);
    let last = (column(2)?, bounded(call, 4, 0, first.1..=i32::MAX.into())?);
    edit_texts(call, &|formula| {
        let mut converter = Converter { rest: formula.trim().trim_start_matches('='), first, last };
        let expression = converter.expression()?;
        ensure!(converter.rest.is_empty(), "cannot convert the formula from '{}'", converter.rest);
        Ok(expression.into())
    })
}

impl<'a> Converter<'a> {
    fn eat(&mut self, mark: &str) -> bool {
        self.rest.trim_start().strip_prefix(mark).map(|rest| self.rest = rest).is_some()
    }

    fn word(&mut self) -> &'a str {
        let text = self.rest.trim_start();
        self.rest = text.trim_start_matches(|c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '$'));
        &text[..text.len() - self.rest.len()]
    }

    /// As in a spreadsheet, brackets that are still open at the end are closed.
    fn close(&mut self) -> Result<()> {
        ensure!(self.eat(")") || self.rest.is_empty(), "cannot convert the formula from '{}'", self.rest);
        Ok(())
    }

    fn expression(&mut self) -> Result<String> {
        let mut text = memory::descend(|| self.operand())?;
        while let Some((_, operator)) = OPERATORS.iter().find(|(written, _)| self.eat(written)) {
            let operand = memory::descend(|| self.operand())?;
            // `<-` is another operator.
            text.extend([*operator, if operand.starts_with('-') { " " } else { "" }, &operand]);
            memory::admit(text.len(), 2)?;
        }
        Ok(text)
    }

    fn operand(&mut self) -> Result<String> {
        if self.eat("-") {
            return memory::descend(|| Ok(format!("-{}", self.operand()?)));
        }
        if self.eat("(") {
            return self.expression().and_then(|inner| self.close().map(|()| format!("({inner})")));
        }
        if self.eat("\"") {
            let (text, rest) = self.rest.split_once('"').ok_or_else(|| invalid!("a quote is never closed"))?;
            self.rest = rest;
            return Ok(format!("\"{}\"", text.replace('\\', "\\\\")));
        }
        let word = self.word().to_ascii_uppercase();
        match word.as_str() {
            _ if self.eat("(") => self.function(&word),
            "TRUE" | "FALSE" => Ok(word.to_ascii_lowercase()),
            _ if word.starts_with(|c: char| c.is_ascii_digit()) && word.parse::<f64>().is_ok() => Ok(word),
            _ => self.cell(&word).map(|cell| self.column(cell)),
        }
    }

    fn cell(&self, word: &str) -> Result<Cell> {
        let digits = word.trim_start_matches(|c: char| c.is_ascii_alphabetic());
        let cell = column_number(&word[..word.len() - digits.len()]).zip(digits.parse().ok());
        let cell = cell.ok_or_else(|| invalid!("cannot convert the formula from '{word}{}'", self.rest))?;
        let is_inside =
            (self.first.0..=self.last.0).contains(&cell.0) && (self.first.1..=self.last.1).contains(&cell.1);
        ensure!(is_inside, "the cell {word} is outside the data");
        Ok(cell)
    }

    /// A cell below the first row stands for the column moved up.
    fn column(&self, (column, row): Cell) -> String {
        let name = format!("col{}", column - self.first.0);
        if row == self.first.1 { name } else { format!("move({name},{})", self.first.1 - row) }
    }

    fn function(&mut self, name: &str) -> Result<String> {
        if let Some((_, names)) = AGGREGATES.iter().find(|(known, _)| *known == name) {
            return self.aggregate(*names);
        }
        let Some((_, ours)) = FUNCTIONS.iter().find(|(known, _)| *known == name) else {
            bail!("cannot convert the function {name}")
        };
        Ok(format!("{ours}({})", self.arguments()?.join(",")))
    }

    fn arguments(&mut self) -> Result<Vec<String>> {
        let mut arguments = vec![self.expression()?];
        while self.eat(",") {
            arguments.push(self.expression()?);
        }
        self.close().map(|()| arguments)
    }

    fn aggregate(&mut self, [whole, by_row, cumulative, moving]: [&str; 4]) -> Result<String> {
        let (start, word) = (self.rest, self.word());
        let (from, to) = match self.cell(word) {
            Ok(from) if self.eat(":") => {
                let word = self.word();
                (from, self.cell(word).and_then(|to| self.close().map(|()| to))?)
            }
            Ok(cell) if self.eat(")") => return Ok(format!("{cumulative}({})", self.column(cell))),
            _ => {
                self.rest = start;
                return Ok(format!("{by_row}({})", self.arguments()?.join(", ")));
            }
        };
        let (column, rows) = (self.column((from.0, self.first.1)), (to.1 - from.1).abs() + 1);
        Ok(match (from.0 == to.0, rows) {
            (true, _) if rows == self.last.1 - self.first.1 + 1 => format!("{whole}({column})"),
            (_, 1) => {
                let columns = (from.0.min(to.0)..=from.0.max(to.0)).map(|column| self.column((column, from.1)));
                format!("{by_row}({})", columns.collect::<Vec<_>>().join(", "))
            }
            (true, _) => format!("{moving}({column}, {rows})"),
            (false, _) => bail!("a range must lie in one row or in one column"),
        })
    }
}
