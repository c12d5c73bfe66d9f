//! The input, reduced to what generation needs.

use syn::{Attribute, Generics, Ident, Type, Visibility};

use crate::argument::Shape;
use crate::attr::Marker;
use crate::output::Output;

pub struct Object {
    pub ty: Type,
    pub ident: Ident,
    pub generics: Generics,
    pub methods: Vec<Method>,
}

pub struct Method {
    /// Documentation and deprecation, which the handle's method gets too.
    pub attributes: Vec<Attribute>,
    pub visibility: Visibility,
    pub ident: Ident,
    /// On the wire and on disk.
    pub name: String,
    pub variant: Ident,
    pub marker: Marker,
    pub has_context: bool,
    pub call: Call,
}

/// What a caller passes and gets.
pub struct Call {
    /// Lifetimes only.
    pub generics: Generics,
    pub arguments: Vec<Argument>,
    pub output: Output,
}

pub struct Argument {
    pub ident: Ident,
    pub ty: Type,
    pub shape: Shape,
}
