//! Frees an expression from the variables around it, so that it can run later or elsewhere.

use tickwell_script_value::{Result, Value, bail, ensure};

use super::Interpreter;
use crate::ast::{Binding, Expr, Name};

impl Interpreter {
    /// A copy in which every variable has been replaced by its value. Columns still come before those values.
    pub fn capture(&mut self, expression: &Expr) -> Result<Expr> {
        self.enter(|interpreter| interpreter.detached(expression, true))
    }

    /// Without `everything`, quoted names go on following the session's variables.
    pub(super) fn detached(&mut self, expression: &Expr, everything: bool) -> Result<Expr> {
        let mut copy = expression.clone();
        self.free(&mut copy, everything).map(|()| copy)
    }

    fn free(&mut self, expression: &mut Expr, everything: bool) -> Result<()> {
        match expression {
            Expr::Name(name) => return self.free_name(name, everything),
            Expr::Macro(name, many) => {
                let names = self.macro_names(name, *many)?.to_vector()?;
                let mut columns: Vec<_> = names.texts()?.iter().map(|column| Expr::name(column)).collect();
                *expression = if *many { Expr::Columns(columns) } else { columns.remove(0) };
                return Ok(());
            }
            Expr::Alias(_, alias) => self.expand_alias(alias)?,
            _ => {}
        }
        let mut result = Ok(());
        expression.children_mut(&mut |child| {
            if result.is_ok() {
                result = self.free(child, everything);
            }
        });
        result
    }

    fn expand_alias(&mut self, alias: &mut Expr) -> Result<()> {
        if let Expr::Macro(name, many) = alias {
            *alias = Expr::Constant(self.macro_names(name, *many)?);
        }
        Ok(())
    }

    fn free_name(&mut self, name: &mut Name, everything: bool) -> Result<()> {
        let lasting = match name.variable {
            Binding::Captured(_) | Binding::Function => true,
            Binding::Global | Binding::Shared => !everything,
            _ => false,
        };
        if !lasting {
            name.variable = self.variable_of(name)?.map_or(Binding::Global, Binding::Captured);
        }
        Ok(())
    }

    fn macro_names(&mut self, name: &Name, many: bool) -> Result<Value> {
        let Some(value) = self.variable_of(name)? else { bail!("The macro variable {} is not defined", name.text) };
        let fits =
            value.ty().is_text() && (matches!(value, Value::Scalar(_)) || many && matches!(value, Value::Vector(_)));
        let wanted = if many { "a vector of strings" } else { "a string" };
        ensure!(fits, "The macro variable {} must be {wanted}, not {}", name.text, value.type_name());
        Ok(value)
    }
}
