//! Looking into instances, and calling their methods by name.

use std::sync::Arc;

use tickwell_script_value::{Call, Dict, Frame, Function, Library, Result, Value, Vector, invalid};

use crate::ast::{CallStyle, Expr};
use crate::class::Class;
use crate::{Code, Instance};

const INSTANCE: &str = "an instance of a class";

pub fn register(library: &mut Library) {
    library.add("setAttr(obj, attrName, value)", |call| {
        let instance = call.object::<Instance>(0, INSTANCE)?;
        instance.set(instance.class.position(&call.text(1)?)?, call.arg(2).clone())?;
        Ok(Value::Nothing)
    });
    library.add("deepCopy(obj)", |call| Instance::deep_copy(call.arg(0)));
    library.add("attributeNames(obj)", |call| Ok(names(&*class(call)?).into()));
    library.add("attributeValues(obj)", |call| {
        Ok(Dict::record(call.object::<Instance>(0, INSTANCE)?.attributes()).into())
    });
    library.add("attributeTypes(obj)", |call| {
        let class = class(call)?;
        let types = Vector::from_texts(class.attributes.iter().map(|attribute| &*attribute.type_text));
        Ok(Frame::new([("attr", names(&class)), ("type", types)])?.into())
    });
    library.add("isInstanceOf(obj, cls)", |call| {
        let class = Class::of(call.arg(1)).ok_or_else(|| call.wrong(1, "a class"))?;
        let instance = call.arg(0).as_object::<Instance>();
        Ok(instance.is_some_and(|instance| instance.class.lineage().any(|own| std::ptr::eq(own, &*class))).into())
    });
    library.add("objCall(obj, methodName, args...)", |call| call.apply(&method(call)?, call.rest(2).to_vec()));
    library.add("unifiedObjCall(obj, methodName, args)", |call| call.apply(&method(call)?, call.vector(2)?.iter()));
    library.add("makeObjCall(obj, methodName, args...)", |call| method_call(call, call.rest(2).to_vec()));
    library
        .add("makeUnifiedObjCall(obj, methodName, args)", |call| method_call(call, call.vector(2)?.iter().collect()));
}

fn class(call: &Call) -> Result<Arc<Class>> {
    let of_instance = || call.arg(0).as_object::<Instance>().map(|instance| instance.class.clone());
    Class::of(call.arg(0)).or_else(of_instance).ok_or_else(|| call.wrong(0, "a class or an instance of one"))
}

fn names(class: &Class) -> Vector {
    Vector::from_texts(class.attributes.iter().map(|attribute| &*attribute.name))
}

fn method(call: &Call) -> Result<Function> {
    let (class, name) = (call.object::<Instance>(0, INSTANCE)?.class_name(), call.text(1)?);
    Instance::method(call.arg(0), &name).ok_or_else(|| invalid!("Class {class} has no method {name}"))
}

fn method_call(call: &Call, arguments: Vec<Value>) -> Result<Value> {
    if Code::of(call.arg(0)).is_none() {
        method(call)?;
    }
    let arguments = std::iter::once(call.arg(0).clone()).chain(arguments).map(Code::expression);
    Code::value(Expr::apply(Expr::name(&call.text(1)?), arguments, CallStyle::Method))
}
