//! Metaprogramming: making quoted code, and running it.

use tickwell_script_value::{Call, Dict, Function, Library, Result, Value, bail, cancel, ensure};

use crate::ast::{Binding, CallStyle, Expr, Operator, UnaryOperator};
use crate::function::{self, Bound, Partial};
use crate::parser::Parser;
use crate::{Code, Interpreter, stack};

const MAX_TERMS: usize = 1024;

pub fn register(library: &mut Library) {
    library.add("eval(expr)", |call| match call.take(0) {
        code if Code::of(&code).is_some() => call.context.eval(&code, None),
        other => Interpreter::of(call)?.evaluate(&Code::expression(other)),
    });
    library.add("expr(args...)", |call| {
        ensure!(call.args.len() >= 2, "at least two arguments are needed");
        let term = |value: &Value| match value {
            Value::Function(function) => Term::Function(function.clone()),
            other => Term::Operand(Code::expression(other.clone())),
        };
        combine(call.args.iter().map(term).collect())
    });
    library.add("binaryExpr(X, Y, optr)", |call| {
        let operator = call.function(2)?;
        let pairwise = |x: Value, y: Value| Code::value(binary(&operator, Code::expression(x), Code::expression(y)));
        let holds_code =
            |at| call.arg(at).as_tuple().is_some_and(|items| items.iter().any(|item| Code::of(item).is_some()));
        if !holds_code(0) && !holds_code(1) {
            return pairwise(call.arg(0).clone(), call.arg(1).clone());
        }
        let items = [crate::higher::Items::of(call.arg(0))?, crate::higher::Items::of(call.arg(1))?];
        let pairs = (0..crate::higher::common_length(&items)?).map(|at| pairwise(items[0].get(at), items[1].get(at)));
        Ok(Value::tuple(pairs.collect::<Result<Vec<_>>>()?))
    });
    library.add("unifiedExpr(objs, optrs)", unified_expression);
    library.add("makeCall(F, args...)", |call| {
        make_call(call.function(0)?, call.rest(1).iter().cloned().map(Code::expression).collect())
    });
    library.add("makeUnifiedCall(func, args)", |call| {
        let arguments = match Code::of(call.arg(1)) {
            Some(Expr::Tuple(items) | Expr::Columns(items) | Expr::List(items)) => items.clone(),
            Some(single) => vec![single.clone()],
            None => call.vector(1)?.iter().map(Code::expression).collect(),
        };
        make_call(call.function(0)?, arguments)
    });
    library.add("parseExpr(X, [varDict], [modules], [overloadedOperators])", parse_expression);
    library.add("funcByName(name)", |call| {
        let name = call.text(0)?;
        let operator = if name == "!" { Some("not") } else { Operator::from_symbol(&name).map(Operator::function) };
        match operator {
            Some(function) => call.context.function(function),
            None => Interpreter::of(call)?.find_function(&name),
        }
        .map(Value::from)
    });
    library.add("partial(func, args...)", |call| {
        let function = call.function(0)?;
        let bound = call.rest(1).iter().enumerate().map(|(position, value)| match value {
            Value::Nothing => Bound::Open,
            Value::Vector(_) if function.params().get(position).is_some_and(|param| param.mutable) => {
                Bound::owned(value.clone())
            }
            _ => Bound::Fixed(value.clone()),
        });
        let bound = bound.collect();
        Partial::of(function, bound, Vec::new()).map(Value::from)
    });
}

fn make_call(function: Function, arguments: Vec<Expr>) -> Result<Value> {
    Code::value(Expr::apply(Expr::Constant(function.into()), arguments, CallStyle::Brackets))
}

fn operator_of(function: &Function) -> Option<Operator> {
    Operator::from_function(function.as_builtin()?.name())
}

fn binary(function: &Function, left: Expr, right: Expr) -> Expr {
    match operator_of(function) {
        Some(operator) => Expr::binary(operator, left, right),
        None => Expr::apply(Expr::Constant(function.clone().into()), [left, right], CallStyle::Infix),
    }
}

enum Term {
    Operand(Expr),
    Function(Function),
}

type Terms = std::iter::Peekable<std::vec::IntoIter<Term>>;

/// Joins operands and functions as the parser would, had they been written one after another.
fn combine(terms: Vec<Term>) -> Result<Value> {
    ensure!(terms.len() < 2 * MAX_TERMS, "an expression has at most {MAX_TERMS} operands");
    let mut terms = terms.into_iter().peekable();
    let expression = climb(&mut terms, 0)?;
    ensure!(terms.next().is_none(), "two operands need an operator between them");
    Code::value(expression)
}

fn climb(terms: &mut Terms, least: u8) -> Result<Expr> {
    stack::deeper(|| {
        let mut left = match terms.next() {
            Some(Term::Operand(operand)) => operand,
            Some(Term::Function(function)) if terms.peek().is_none() => Expr::Constant(function.into()),
            Some(Term::Function(function)) => match function.as_builtin().map(|builtin| builtin.name()) {
                Some("not") => Expr::Unary(UnaryOperator::Not, Box::new(climb(terms, Operator::UNARY)?)),
                Some("neg" | "sub") => Expr::Unary(UnaryOperator::Neg, Box::new(climb(terms, Operator::UNARY)?)),
                _ => Expr::apply(Expr::Constant(function.into()), [climb(terms, 0)?], CallStyle::Prefix),
            },
            None => bail!("an operator needs an operand after it"),
        };
        while let Some(Term::Function(function)) = terms.peek() {
            let tests = ["in", "like", "ilike", "between"].contains(&function.name());
            let usual = if tests { Operator::COMPARISON } else { Operator::INFIX_CALL };
            let (function, precedence) = (function.clone(), operator_of(function).map_or(usual, Operator::precedence));
            if precedence < least {
                break;
            }
            terms.next();
            left = binary(&function, left, climb(terms, precedence + 1)?);
        }
        Ok(left)
    })
}

fn unified_expression(call: &mut Call) -> Result<Value> {
    let (operands, operators) = (call.vector(0)?, call.vector(1)?);
    ensure!((2..=MAX_TERMS).contains(&operands.len()), "objs must have 2 to {MAX_TERMS} elements");
    let repeated = matches!(call.arg(1), Value::Function(_));
    ensure!(repeated || operators.len() + 1 == operands.len(), "optrs must have one element fewer than objs");
    let mut terms = vec![Term::Operand(Code::expression(operands.get(0)))];
    for position in 1..operands.len() {
        let Value::Function(operator) = operators.get(if repeated { 0 } else { position - 1 }) else {
            return Err(call.wrong(1, "binary operators"));
        };
        terms.extend([Term::Function(operator), Term::Operand(Code::expression(operands.get(position)))]);
    }
    combine(terms)
}

fn parse_expression(call: &mut Call) -> Result<Value> {
    let (texts, single) = (call.texts(0)?, matches!(call.arg(0), Value::Scalar(_)));
    let rewriter = Rewriter { variables: call.optional(1, Call::dict)?, operators: call.optional(3, Call::dict)? };
    let modules = call.optional(2, Call::texts)?.unwrap_or_default();
    let session = &mut Interpreter::of(call)?.names;
    // The modules serve this text alone.
    let mut with_modules = (!modules.is_empty()).then(|| session.fork());
    for name in modules {
        let module = session.load_module(&name)?;
        with_modules.iter_mut().for_each(|session| session.import(name.as_str().into(), Some(&module)));
    }
    let session = with_modules.as_mut().unwrap_or(session);
    let mut codes = Vec::new();
    for text in texts {
        cancel::check()?;
        let mut expression = Parser::new(&text, session).quoted_text()?;
        rewriter.rewrite(&mut expression);
        codes.push(expression);
    }
    let interpreter = Interpreter::of(call)?;
    let codes = codes.into_iter().map(|expression| interpreter.evaluate(&Expr::Quote(Box::new(expression))));
    let mut codes = codes.collect::<Result<Vec<_>>>()?;
    Ok(if single { codes.remove(0) } else { Value::tuple(codes) })
}

struct Rewriter {
    variables: Option<Dict>,
    operators: Option<Dict>,
}

impl Rewriter {
    fn rewrite(&self, expression: &mut Expr) {
        expression.children_mut(&mut |child| self.rewrite(child));
        match expression {
            Expr::Name(name) if !matches!(name.variable, Binding::Function) => {
                if let Some(value) = self.variables.as_ref().and_then(|variables| variables.field(&name.text)) {
                    name.variable = Binding::Captured(value);
                }
            }
            Expr::Binary(operator, left, right) => {
                let overload = self.operators.as_ref().and_then(|operators| operators.field(operator.symbol()));
                if let Some(function) = overload.filter(|function| function::required_count(function).is_some()) {
                    let operands = [left, right].map(|operand| std::mem::replace(&mut **operand, Expr::Empty));
                    *expression = Expr::apply(Expr::Constant(function), operands, CallStyle::Brackets);
                }
            }
            _ => {}
        }
    }
}
