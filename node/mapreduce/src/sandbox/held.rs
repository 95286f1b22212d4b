//! Values for the loops that run once for each row.
//!
//! rquickjs counts a reference to the context in every value, behind calls that are not inlined, which was a fifth of a
//! job's time. These borrow the context instead.

use std::ffi::c_int;
use std::mem::ManuallyDrop;

use rquickjs::{Ctx, Error, Result, Value, qjs};

/// A context, which every value here borrows.
#[derive(Clone, Copy)]
pub(crate) struct Realm<'a, 'js> {
    pub ctx: &'a Ctx<'js>,
    raw: *mut qjs::JSContext,
}

/// One counted reference to a value. A thread has one runtime, so all its values may meet.
pub(crate) struct Held<'a, 'js> {
    realm: Realm<'a, 'js>,
    value: qjs::JSValue,
}

/// A property's name.
pub(crate) struct Name<'a, 'js> {
    realm: Realm<'a, 'js>,
    atom: qjs::JSAtom,
}

impl<'a, 'js> Realm<'a, 'js> {
    pub fn of(ctx: &'a Ctx<'js>) -> Self {
        Self { ctx, raw: ctx.as_raw().as_ptr() }
    }

    /// Takes over the reference that a function of QuickJS has returned.
    #[inline]
    fn own(self, value: qjs::JSValue) -> Result<Held<'a, 'js>> {
        // SAFETY: it only reads the tag.
        if unsafe { qjs::JS_IsException(value) } { Err(Error::Exception) } else { Ok(Held { realm: self, value }) }
    }

    pub fn hold(self, value: &Value<'js>) -> Held<'a, 'js> {
        Held::clone(&ManuallyDrop::new(Held { realm: self, value: value.as_raw() }))
    }

    #[inline]
    pub fn number(self, number: f64) -> Held<'a, 'js> {
        let is_int = f64::from(number as i32).to_bits() == number.to_bits();
        let value = if is_int { qjs::JS_MKVAL(qjs::JS_TAG_INT, number as i32) } else { qjs::JS_NewFloat64(number) };
        Held { realm: self, value }
    }

    #[inline]
    pub fn string(self, text: &str) -> Result<Held<'a, 'js>> {
        // SAFETY: the context is alive, and the text is copied.
        self.own(unsafe { qjs::JS_NewStringLen(self.raw, text.as_ptr().cast(), text.len() as _) })
    }

    #[inline]
    pub fn object(self) -> Result<Held<'a, 'js>> {
        // SAFETY: the context is alive.
        self.own(unsafe { qjs::JS_NewObject(self.raw) })
    }

    pub fn array(self, items: Vec<Held<'a, 'js>>) -> Result<Held<'a, 'js>> {
        let count = c_int::try_from(items.len()).map_err(|_| Error::Allocation)?;
        let values: Vec<_> = items.into_iter().map(Held::into_raw).collect();
        // SAFETY: it takes over the `count` references, also if it fails.
        self.own(unsafe { qjs::JS_NewArrayFrom(self.raw, count, values.as_ptr()) })
    }

    pub fn name(self, name: &Held) -> Result<Name<'a, 'js>> {
        // SAFETY: the value is alive, and is only read.
        match unsafe { qjs::JS_ValueToAtom(self.raw, name.value) } {
            qjs::JS_ATOM_NULL => Err(Error::Exception),
            atom => Ok(Name { realm: self, atom }),
        }
    }
}

impl<'a, 'js> Held<'a, 'js> {
    #[inline]
    fn into_raw(self) -> qjs::JSValue {
        ManuallyDrop::new(self).value
    }

    pub fn into_value(self) -> Value<'js> {
        // SAFETY: the reference is handed over, within its context.
        unsafe { Value::from_raw(self.realm.ctx.clone(), self.into_raw()) }
    }

    #[inline]
    pub fn call<const N: usize>(&self, arguments: [&Self; N]) -> Result<Self> {
        let mut arguments = arguments.map(|argument| argument.value);
        // SAFETY: the function and its `N` arguments are borrowed for the call.
        self.realm
            .own(unsafe { qjs::JS_Call(self.realm.raw, self.value, qjs::JS_UNDEFINED, N as _, arguments.as_mut_ptr()) })
    }

    /// Unlike an assignment, it takes `__proto__` for a name like any other.
    #[inline]
    pub fn define(&self, name: &Name, value: Self) -> Result<()> {
        let flags = (qjs::JS_PROP_C_W_E | qjs::JS_PROP_THROW) as c_int;
        // SAFETY: it borrows the object and the name, and takes over the value.
        let done =
            unsafe { qjs::JS_DefinePropertyValue(self.realm.raw, self.value, name.atom, value.into_raw(), flags) };
        if done < 0 { Err(Error::Exception) } else { Ok(()) }
    }

    /// `None` unless it is an array.
    #[inline]
    pub fn length(&self) -> Option<u32> {
        // SAFETY: the value is only read. An array's own length runs no code.
        let length = unsafe {
            qjs::JS_IsArray(self.value)
                .then(|| qjs::JS_GetProperty(self.realm.raw, self.value, qjs::JS_ATOM_length as _))
        };
        self.realm.own(length?).ok()?.as_number().map(|length| length as u32)
    }

    #[inline]
    pub fn item(&self, index: u32) -> Result<Self> {
        // SAFETY: the value is borrowed for the call.
        self.realm.own(unsafe { qjs::JS_GetPropertyUint32(self.realm.raw, self.value, index) })
    }

    #[inline]
    pub fn as_number(&self) -> Option<f64> {
        // SAFETY: each field is read only under its own tag.
        unsafe {
            match qjs::JS_VALUE_GET_NORM_TAG(self.value) {
                qjs::JS_TAG_INT => Some(qjs::JS_VALUE_GET_INT(self.value).into()),
                qjs::JS_TAG_FLOAT64 => Some(qjs::JS_VALUE_GET_FLOAT64(self.value)),
                _ => None,
            }
        }
    }

    /// `None` for what JSON has no place for, such as `undefined`.
    pub fn to_json(&self) -> Result<Option<Self>> {
        // SAFETY: the value is borrowed for the call, and then only a tag is read.
        unsafe {
            let json = qjs::JS_JSONStringify(self.realm.raw, self.value, qjs::JS_UNDEFINED, qjs::JS_UNDEFINED);
            if qjs::JS_IsUndefined(json) { Ok(None) } else { self.realm.own(json).map(Some) }
        }
    }

    /// Gives `read` the value as a string. That is UTF-8, but for half of a surrogate pair.
    #[inline]
    pub fn with_text<T>(&self, read: impl FnOnce(&[u8]) -> T) -> Result<T> {
        let mut length = 0;
        // SAFETY: unless it is null, the pointer is to `length` bytes that stay as they are until they are freed.
        unsafe {
            let text = qjs::JS_ToCStringLen2(self.realm.raw, &mut length, self.value, false);
            if text.is_null() {
                return Err(Error::Exception);
            }
            let outcome = read(std::slice::from_raw_parts(text.cast(), length as usize));
            qjs::JS_FreeCString(self.realm.raw, text);
            Ok(outcome)
        }
    }
}

impl Clone for Held<'_, '_> {
    #[inline]
    fn clone(&self) -> Self {
        // SAFETY: the value is alive.
        Self { realm: self.realm, value: unsafe { qjs::JS_DupValue(self.realm.raw, self.value) } }
    }
}

impl Drop for Held<'_, '_> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: this gives up the one reference, while the context is still borrowed.
        unsafe {
            if qjs::JS_VALUE_HAS_REF_COUNT(self.value) {
                qjs::JS_FreeValue(self.realm.raw, self.value);
            }
        }
    }
}

impl Drop for Name<'_, '_> {
    fn drop(&mut self) {
        // SAFETY: as for a value.
        unsafe { qjs::JS_FreeAtom(self.realm.raw, self.atom) };
    }
}
