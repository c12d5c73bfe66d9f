//! From an `impl` block or a signature to the `ast`, with each part validated on the way.

use quote::{ToTokens, format_ident};
use syn::ext::IdentExt;
use syn::{
    Attribute, Error, FnArg, Generics, Ident, ImplItem, ImplItemFn, ItemImpl, Pat, PatType, Result,
    ReturnType, Signature, Type,
};

use crate::argument::Shape;
use crate::ast::{Argument, Call, Method, Object};
use crate::attr::{self, Marker};
use crate::output::Output;
use crate::tokens::{bare, named, without_self};
use crate::valid;

impl Object {
    /// Takes the markers out of the block. A method with a mistake adds to `errors`.
    pub fn parse(block: &mut ItemImpl, errors: &mut Vec<Error>) -> Result<Self> {
        let ty = (*block.self_ty).clone();
        let mut methods = Vec::new();
        for item in &mut block.items {
            let ImplItem::Fn(function) = item else { continue };
            let markers: Vec<_> =
                function.attrs.extract_if(.., |attribute| attr::is_marker(attribute)).collect();
            if let [_, second, ..] = &markers[..] {
                errors.push(Error::new_spanned(
                    second,
                    "a method is either an update or a query: remove one attribute",
                ));
            }
            if let Some(attribute) = markers.first() {
                match Method::parse(function, attribute, &ty, errors)
                    .and_then(|method| valid::unique(method, &methods))
                {
                    Ok(method) => methods.push(method),
                    Err(error) => errors.push(error),
                }
            }
        }
        let ident = valid::block(block)?;
        let mut generics: Generics = syn::parse2(without_self(block.generics.to_token_stream(), &ty))?;
        generics.where_clause =
            syn::parse2(without_self(block.generics.where_clause.to_token_stream(), &ty))?;
        Ok(Self { ty, ident, generics, methods })
    }
}

impl Method {
    fn parse(
        function: &ImplItemFn,
        attribute: &Attribute,
        object: &Type,
        errors: &mut Vec<Error>,
    ) -> Result<Self> {
        let mut marker = Marker::default();
        errors.extend(attr::marker(attribute, &mut marker).err());
        valid::signature(&function.sig, if marker.is_query { "a query" } else { "an update" })?;
        errors.extend(valid::receiver(&function.sig, &mut marker)?);
        let signature: Signature = syn::parse2(without_self(function.sig.to_token_stream(), object))?;
        let mut inputs = typed(&signature).peekable();
        let context = inputs.next_if(|input| is_reference_to(&input.ty, "Context"));
        if let Some(context) = context.filter(|_| marker.is_query) {
            return Err(Error::new_spanned(
                &context.ty,
                "a query is no operation, and has no `Context`: remove the argument, or make this an `#[update]`",
            ));
        }
        let call = Call::parse(&signature, inputs)?;
        errors.extend(valid::hints(&mut marker, &call.arguments).err());
        let ident = function.sig.ident.clone();
        Ok(Self {
            attributes: function
                .attrs
                .iter()
                .filter(|attribute| attr::is_for_callers(attribute))
                .cloned()
                .collect(),
            visibility: function.vis.clone(),
            name: marker.name.as_ref().map_or_else(|| ident.unraw().to_string(), syn::LitStr::value),
            variant: variant(&ident),
            ident,
            marker,
            has_context: context.is_some(),
            call,
        })
    }
}

impl Call {
    pub fn parse<'a>(signature: &Signature, inputs: impl Iterator<Item = &'a PatType>) -> Result<Self> {
        let argument = |(index, input): (usize, &PatType)| {
            if is_reference_to(&input.ty, "Context") {
                return Err(Error::new_spanned(
                    &input.ty,
                    "`&Context` comes first: move it before the other arguments",
                ));
            }
            let ident = match &*input.pat {
                Pat::Ident(pattern) => pattern.ident.clone(),
                _ => format_ident!("arg_{index}"),
            };
            Ok(Argument { ident, ty: (*input.ty).clone(), shape: Shape::of(&input.ty)? })
        };
        let output = match &signature.output {
            ReturnType::Default => Output::of(&syn::parse_quote!(())),
            ReturnType::Type(_, ty) => Output::of(ty),
        };
        Ok(Self {
            generics: signature.generics.clone(),
            arguments: inputs.enumerate().map(argument).collect::<Result<_>>()?,
            output: output?,
        })
    }
}

pub fn typed(signature: &Signature) -> impl Iterator<Item = &PatType> {
    signature
        .inputs
        .iter()
        .filter_map(|input| if let FnArg::Typed(typed) = input { Some(typed) } else { None })
}

pub fn is_reference_to(ty: &Type, name: &str) -> bool {
    matches!(bare(ty), Type::Reference(reference) if named(&reference.elem).is_some_and(|(target, _)| target == name))
}

/// `remove_head` gives `RemoveHead`.
fn variant(method: &Ident) -> Ident {
    let capitalised = |word: &str| {
        word.chars().take(1).flat_map(char::to_uppercase).chain(word.chars().skip(1)).collect::<String>()
    };
    let name: String = method.unraw().to_string().split('_').map(capitalised).collect();
    syn::parse_str(&name).unwrap_or_else(|_| format_ident!("Method{name}"))
}
