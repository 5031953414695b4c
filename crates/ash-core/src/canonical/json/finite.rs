//! Serializes a value, refusing the NaN and infinity that serde_json would write as `null`.

use serde::ser::{self, Error as _, Serialize, Serializer};

use super::too_deep;
use crate::Error;
use crate::limits::MAX_JSON_DEPTH;

pub(crate) fn serialize<T: Serialize + ?Sized>(value: &T) -> Result<Vec<u8>, Error> {
    value
        .serialize(Finite { depth: 0 })
        .and_then(|()| serde_json::to_vec(value))
        .map_err(|error| Error::uncanonical(format!("the value is not JSON: {error}")))
}

type Checked<T = ()> = Result<T, serde_json::Error>;

/// A serializer that writes nothing and only looks at floats.
#[derive(Clone, Copy)]
struct Finite {
    depth: usize,
}

impl Finite {
    /// Goes one level deeper, with a limit that prevents a stack overflow. The limit is loose,
    /// because serde_json's own number and raw types count as an extra level. Canonicalization
    /// enforces the exact limit later.
    fn nested(self) -> Checked<Self> {
        if self.depth > MAX_JSON_DEPTH {
            return Err(too_deep());
        }
        Ok(Self { depth: self.depth + 1 })
    }
}

macro_rules! accept {
    ($($method:ident($($argument:ty),*))*) => {
        $(fn $method(self $(, _: $argument)*) -> Checked {
            Ok(())
        })*
    };
}

macro_rules! look_inside {
    ($receiver:ty: $($method:ident($($argument:ty),*))*) => {
        $(fn $method<T>(self: $receiver, $(_: $argument,)* value: &T) -> Checked
        where
            T: Serialize + ?Sized,
        {
            value.serialize(Finite { depth: self.depth })
        })*
    };
}

macro_rules! descend {
    ($($method:ident($($argument:ty),*) -> $compound:ident)*) => {
        $(type $compound = Self;

        fn $method(self $(, _: $argument)*) -> Checked<Self> {
            self.nested()
        })*
    };
}

impl Serializer for Finite {
    type Ok = ();
    type Error = serde_json::Error;

    fn serialize_f32(self, value: f32) -> Checked {
        self.serialize_f64(value.into())
    }

    fn serialize_f64(self, value: f64) -> Checked {
        if !value.is_finite() {
            return Err(serde_json::Error::custom("it holds NaN or infinity"));
        }
        Ok(())
    }

    accept! {
        serialize_bool(bool) serialize_char(char) serialize_str(&str) serialize_bytes(&[u8])
        serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64) serialize_i128(i128)
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64) serialize_u128(u128)
        serialize_none() serialize_unit() serialize_unit_struct(&str)
        serialize_unit_variant(&str, u32, &str)
    }

    look_inside! { Self: serialize_some() serialize_newtype_struct(&str) }

    fn serialize_newtype_variant<T>(self, _: &str, _: u32, _: &str, value: &T) -> Checked
    where
        T: Serialize + ?Sized,
    {
        value.serialize(self.nested()?)
    }

    descend! {
        serialize_seq(Option<usize>) -> SerializeSeq
        serialize_tuple(usize) -> SerializeTuple
        serialize_tuple_struct(&str, usize) -> SerializeTupleStruct
        serialize_tuple_variant(&str, u32, &str, usize) -> SerializeTupleVariant
        serialize_map(Option<usize>) -> SerializeMap
        serialize_struct(&str, usize) -> SerializeStruct
        serialize_struct_variant(&str, u32, &str, usize) -> SerializeStructVariant
    }
}

macro_rules! compounds {
    ($($compound:ident { $($methods:tt)* })*) => {
        $(impl ser::$compound for Finite {
            type Ok = ();
            type Error = serde_json::Error;

            look_inside! { &mut Self: $($methods)* }
            accept! { end() }
        })*
    };
}

compounds! {
    SerializeSeq { serialize_element() }
    SerializeTuple { serialize_element() }
    SerializeTupleStruct { serialize_field() }
    SerializeTupleVariant { serialize_field() }
    SerializeMap { serialize_key() serialize_value() }
    SerializeStruct { serialize_field(&str) }
    SerializeStructVariant { serialize_field(&str) }
}
