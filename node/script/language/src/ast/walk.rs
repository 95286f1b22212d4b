//! Visits the parts of an expression.

use super::Expr;
use crate::stack;

macro_rules! visit_children {
    ($expr:expr, $visit:ident, $children:ident, $iter:ident $(, $mutable:tt)?) => {
        match $expr {
            Expr::Constant(_) | Expr::Empty | Expr::Name(_) | Expr::Macro(..) | Expr::Star => {}
            Expr::Unary(_, inner) | Expr::Adverb(inner, ..) | Expr::Member(inner, _) | Expr::Quote(inner) => $visit(inner),
            Expr::Binary(_, left, right) | Expr::Alias(left, right) => {
                $visit(left);
                $visit(right);
            }
            Expr::Chain(first, rest) => {
                $visit(first);
                rest.$iter().for_each(|(_, operand)| $visit(operand));
            }
            Expr::Ternary(parts) => parts.$iter().for_each($visit),
            Expr::Call(call) | Expr::Partial(call) => {
                $visit(&$($mutable)? call.callee);
                call.arguments.$iter().for_each(|argument| $visit(&$($mutable)? argument.value));
            }
            Expr::Index(object, indexes) => {
                $visit(object);
                indexes.$iter().for_each($visit);
            }
            Expr::List(items) | Expr::Tuple(items) | Expr::Columns(items) | Expr::Lambda(_, items) => {
                items.$iter().for_each($visit);
            }
            Expr::Dictionary(entries) => {
                for (key, value) in entries {
                    $visit(key);
                    $visit(value);
                }
            }
            Expr::Sql(statement) => statement.$children($visit),
        }
    };
}

impl Expr {
    /// Visits each expression directly inside this one. A call's first is its callee.
    pub fn children<'a>(&'a self, visit: &mut dyn FnMut(&'a Expr)) {
        stack::deeper(|| visit_children!(self, visit, children, iter));
    }

    pub fn children_mut(&mut self, visit: &mut dyn FnMut(&mut Expr)) {
        stack::deeper(|| visit_children!(self, visit, children_mut, iter_mut, mut));
    }

    /// The height of the tree, and the number of its nodes.
    pub fn measure(&self) -> (usize, usize) {
        let (mut tallest, mut nodes) = (0, 1);
        self.children(&mut |child| {
            let (height, count) = child.measure();
            tallest = tallest.max(height);
            nodes += count;
        });
        (tallest + 1, nodes)
    }
}
