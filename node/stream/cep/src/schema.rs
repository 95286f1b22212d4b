//! The types of event that an engine or a serializer takes, and their fields.

use std::sync::Arc;

use tickwell_script_language::{Attribute, Class, Instance};
use tickwell_script_value::report::{self, Report};
use tickwell_script_value::{
    Call, Declared, Dict, Frame, Result, Scalar, Text, Type, Value, Vector, bail, ensure, invalid, suggestion,
};
use tickwell_script_wire::event::{self, Field};
use tickwell_stream_core::now_ms;

/// The key under which a dictionary names its event's type.
pub const TYPE_KEY: &str = "eventType";
pub const DEFAULT_TIME_FIELD: &str = "eventTime";

pub struct EventType {
    pub name: Text,
    /// Absent if a table described the type.
    pub class: Option<Arc<Class>>,
    attributes: Vec<Attribute>,
    fields: Vec<Field>,
    /// The position of the field that holds its time.
    pub time: Option<usize>,
}

pub struct Schema(pub Vec<EventType>);

impl EventType {
    fn new(name: &str, class: Option<Arc<Class>>, attributes: Vec<Attribute>) -> Self {
        let field = |of: &Attribute| Field { declared: of.declared.unwrap_or(Type::Any.into()), vector: of.vector };
        Self { name: name.into(), class, fields: attributes.iter().map(field).collect(), attributes, time: None }
    }

    pub fn find(&self, field: &str) -> Option<usize> {
        self.attributes.iter().position(|attribute| &*attribute.name == field)
    }

    pub fn position(&self, field: &str) -> Result<usize> {
        let hint = || suggestion(field, self.attributes.iter().map(|attribute| &*attribute.name));
        self.find(field).ok_or_else(|| invalid!("the event {} has no field '{field}'{}", self.name, hint()))
    }

    pub fn encode(&self, values: &[Value]) -> Result<Scalar> {
        Ok(Scalar::Blob(event::encode(&self.fields, values)?.into()))
    }

    pub fn decode(&self, blob: &[u8]) -> Result<Vec<Value>> {
        let misfit = format_args!("the BLOB does not fit the fields of {}", self.name);
        event::decode(&self.fields, blob).map_err(|error| error.context(misfit))
    }

    /// The fields in their order and types. With `stamps`, a time field that is left out gets the system time.
    fn arrange(&self, given: impl Iterator<Item = Result<(Text, Value)>>, stamps: bool) -> Result<Vec<Value>> {
        let mut values = vec![None; self.attributes.len()];
        for entry in given {
            let (name, value) = entry?;
            values[self.position(&name)?] = Some(value);
        }
        let conformed = self.attributes.iter().zip(values).enumerate().map(|(at, (attribute, value))| {
            let is_time = self.time == Some(at) || &*attribute.name == DEFAULT_TIME_FIELD;
            let value = value.or_else(|| (stamps && is_time).then(|| report::time(Some(now_ms())).into()));
            attribute.conform(value.ok_or_else(|| invalid!("the {} lacks its field '{}'", self.name, attribute.name))?)
        });
        conformed.collect()
    }
}

impl Schema {
    /// One class, several, or a table like that of [`Self::table`].
    pub fn read(call: &Call, at: usize) -> Result<Self> {
        let of_class = |item: Value| {
            let class = Class::of(&item).ok_or_else(|| call.wrong(at, "one class or several"))?;
            Ok(EventType::new(&class.name, Some(Arc::clone(&class)), class.attributes.clone()))
        };
        let types: Vec<_> = match call.arg(at) {
            Value::Table(table) => {
                let rows = table.frame()?;
                (0..rows.rows()).map(|row| described(&rows, row)).collect::<Result<_>>()?
            }
            _ => call.vector(at)?.iter().map(of_class).collect::<Result<_>>()?,
        };
        ensure!(!types.is_empty(), "eventSchema must have at least one type of event");
        let mut names = hashbrown::HashSet::new();
        if let Some(repeated) = types.iter().find(|event| !names.insert(event.name.clone())) {
            bail!("eventSchema has {} twice", repeated.name);
        }
        Ok(Self(types))
    }

    /// `fields` names the time field of all types, or of each.
    pub fn set_time_fields(&mut self, fields: &[Text]) -> Result<()> {
        let (given, types) = (fields.len(), self.0.len());
        ensure!(given == 1 || given == types, "eventTimeField has {given} names for {types} types of event");
        for (event, field) in self.0.iter_mut().zip(fields.iter().cycle()) {
            event.time = event.find(field);
            let ty = event.time.map(|at| event.fields[at].declared.ty).filter(|ty| *ty != Type::Any);
            ensure!(ty.is_none_or(Type::is_temporal), "the field '{field}' of {} is not a time", event.name);
        }
        Ok(())
    }

    /// The position of a type.
    pub fn position(&self, name: &str) -> Result<usize> {
        let names = || self.0.iter().map(|event| event.name.as_str());
        let missing = || invalid!("the event type '{name}' is not in eventSchema{}", suggestion(name, names()));
        names().position(|known| known == name).ok_or_else(missing)
    }

    /// The position of an event's type, and its fields. With `stamps`, a dictionary may leave out its time.
    pub fn open(&self, event: &Value, stamps: bool) -> Result<(usize, Vec<Value>)> {
        if let Value::Dict(dict) = event {
            return self.open_dict(&dict.copy(), stamps);
        }
        let Some(instance) = event.as_object::<Instance>() else {
            bail!("an event is an instance of a class or a dictionary, not {}", event.type_name())
        };
        let at = self.position(instance.class_name())?;
        if self.0[at].class.as_ref().is_some_and(|class| Arc::ptr_eq(class, instance.class())) {
            return Ok((at, instance.values()));
        }
        // Each session defines the class anew.
        let given = instance.attributes().into_iter().map(|(name, value)| Ok(((*name).into(), value)));
        Ok((at, self.0[at].arrange(given, false)?))
    }

    fn open_dict(&self, dict: &Dict, stamps: bool) -> Result<(usize, Vec<Value>)> {
        let name = dict.field(TYPE_KEY).and_then(|name| name.as_str().map(Text::from));
        let at = self.position(&name.ok_or_else(|| invalid!("an event's dictionary needs a string '{TYPE_KEY}'"))?)?;
        let (entries, is_field) = (dict.entries(), self.0[at].find(TYPE_KEY).is_some());
        let fields = entries.iter().filter(|(key, _)| is_field || key.as_str() != Some(TYPE_KEY));
        let given = fields.map(|(key, value)| Ok((key.as_str().unwrap_or_default().into(), value.clone())));
        Ok((at, self.0[at].arrange(given, stamps)?))
    }

    pub fn table(&self) -> Result<Value> {
        let joined = |texts: &mut dyn Iterator<Item = String>| texts.collect::<Vec<_>>().join(",").into();
        let table = Report::new(&self.0)
            .column("eventType", Type::String, &|event| event.name.clone().into())
            .column("eventField", Type::String, &|event| {
                joined(&mut event.attributes.iter().map(|attribute| attribute.name.to_string()))
            })
            .column("fieldType", Type::String, &|event| {
                joined(&mut event.fields.iter().map(|field| field.declared.to_string()))
            })
            .finish()?;
        let Value::Table(table) = table else { return Ok(table) };
        let ids = |id: fn(&Field) -> i32| {
            let rows = self.0.iter().map(|event| Vector::new(Type::Int, event.fields.iter().map(id).collect()).into());
            Vector::tuple(rows.collect()).conform(Declared { ty: Type::Int, array: true })
        };
        let mut frame = table.frame()?;
        // The low byte of a type's code leaves out a decimal's scale.
        frame.set("fieldTypeId", ids(|field| field.declared.code() & 0xff)?)?;
        frame.set("fieldFormId", ids(|field| field.vector.into())?)?;
        Ok(frame.into())
    }
}

/// The type that a row of a table describes.
fn described(rows: &Frame, row: usize) -> Result<EventType> {
    let text = |column: &str| {
        let text = rows.column(column)?.get(row).as_str().map(str::to_owned);
        text.ok_or_else(|| invalid!("the column {column} of eventSchema must hold strings"))
    };
    let numbers = |column: &str| rows.column(column)?.get(row).to_vector()?.ints().map(|numbers| numbers.into_owned());
    let (name, fields, types) = (text("eventType")?, text("eventField")?, text("fieldType").unwrap_or_default());
    let (fields, mut types) = (fields.split(',').collect::<Vec<_>>(), types.split(','));
    let (ids, forms) = (numbers("fieldTypeId")?, numbers("fieldFormId")?);
    ensure!(ids.len() == fields.len() && forms.len() == fields.len(), "{name} needs a type and a form for each field");
    let attribute = |((field, id), form): ((&&str, i64), i64)| {
        let (mut declared, named) = (Declared::from_code(id)?, types.next().filter(|named| named.contains('(')));
        if declared.ty.is_decimal() && id >= 0 {
            let named = named.ok_or_else(|| invalid!("fieldType must give the scale of the decimal '{field}'"))?;
            declared.ty = declared.ty.with_scale(Declared::parse(named)?.ty.scale().into())?;
        }
        ensure!(form == 0 || form == 1, "the field '{field}' must be a scalar (0) or a vector (1), not {form}");
        let (type_text, vector) = (declared.to_string(), form == 1 || declared.array);
        let declared = Some(declared).filter(|declared| declared.ty != Type::Any);
        Ok(Attribute { name: field.trim().into(), type_text, declared, vector })
    };
    Ok(EventType::new(&name, None, fields.iter().zip(ids).zip(forms).map(attribute).collect::<Result<_>>()?))
}

/// The items of a tuple, or else the value itself.
pub fn one_or_many(value: &Value) -> &[Value] {
    value.as_tuple().unwrap_or(std::slice::from_ref(value))
}
