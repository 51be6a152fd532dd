//! Each setting is declared once. Its type, its default and its documentation come from there.

use std::{fmt, marker::PhantomData, ops::Deref};

use serde::{
    Deserialize, Deserializer, Serialize, de,
    de::{DeserializeOwned, IntoDeserializer},
};

/// One key of the config file.
#[derive(Clone, Copy, Debug)]
pub(super) struct Declared {
    pub(super) name: &'static str,
    /// As TOML. Empty if the key is unset by default.
    pub(super) default: &'static str,
    pub(super) doc: &'static str,
}

/// Declares a table. A default is written as it would be in the file.
macro_rules! table {
    (
        $(#[doc = $about:literal])*
        $table:ident {
            $( $(#[doc = $doc:literal])+ $(#[serde $serde:tt])? $key:ident: $kind:ty $(= $default:tt)?, )*
        }
        $(with { $( $inner:ident: $inner_kind:ty, )* })?
    ) => {
        $(#[doc = $about])*
        #[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
        #[serde(default, deny_unknown_fields)]
        pub(crate) struct $table {
            $( $(#[doc = $doc])+ $(#[serde $serde])? pub(crate) $key: $kind, )*
            $($( pub(crate) $inner: $inner_kind, )*)?
        }

        impl $table {
            pub(super) const KEYS: &[super::declare::Declared] = &[$(super::declare::Declared {
                name: stringify!($key),
                default: concat!($(stringify!($default))?),
                doc: concat!($($doc),+),
            }),*];
        }

        impl Default for $table {
            fn default() -> Self {
                Self {
                    $( $key: table!(@default $($default)?), )*
                    $($( $inner: Default::default(), )*)?
                }
            }
        }
    };
    (@default) => { Default::default() };
    (@default $default:tt) => { super::declare::parse_default(stringify!($default)) };
}

pub(super) use table;

pub(super) fn parse_default<T: DeserializeOwned>(text: &str) -> T {
    let value: toml::Value = text.parse().expect("a declared default is TOML");
    value.try_into().expect("a declared default has its key's type")
}

/// An array, which may also be written as one string with commas.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct List<T>(pub(crate) Vec<T>);

impl<T> Default for List<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Deref for List<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for List<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ListVisitor(PhantomData))
    }
}

struct ListVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> de::Visitor<'de> for ListVisitor<T> {
    type Value = List<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string or an array of strings")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<List<T>, E> {
        let items = text.split(',').map(str::trim).filter(|item| !item.is_empty());
        let items = items.map(|item| T::deserialize(item.to_owned().into_deserializer()));
        items.collect::<Result<_, _>>().map(List)
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, items: A) -> Result<List<T>, A::Error> {
        Vec::deserialize(de::value::SeqAccessDeserializer::new(items)).map(List)
    }
}
