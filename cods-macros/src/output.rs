//! Results that may borrow: the owned type that a caller gets, and how it is made.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Error, GenericArgument, Index, PathArguments, Result, Type, TypeParamBound, TypePath};

use crate::tokens::{bare, borrows, generic_arguments, mentions, named, owned_form};

const COLLECTIONS: [&str; 4] = ["Vec", "VecDeque", "BTreeSet", "HashSet"];
const MAPS: [&str; 2] = ["BTreeMap", "HashMap"];

pub struct Output {
    /// What the caller gets.
    pub ty: TokenStream,
    /// Makes that from `__value`.
    convert: TokenStream,
    /// The types that have to be `Clone` for it.
    pub cloned: Vec<Type>,
}

impl Output {
    pub fn of(ty: &Type) -> Result<Self> {
        if !borrows(ty) && !mentions(ty, &|word| word == "impl") {
            return Ok(Self { ty: quote!(#ty), convert: quote!(__value), cloned: Vec::new() });
        }
        match (bare(ty), named(ty)) {
            (Type::Reference(reference), _) if !borrows(&reference.elem) => Ok(Self::copy(&reference.elem)),
            (Type::Tuple(tuple), _) => Self::tuple(tuple.elems.iter()),
            (Type::ImplTrait(bounds), _) => {
                let item = Self::of(bounds.bounds.iter().find_map(item_type).ok_or_else(|| unownable(ty))?)?;
                let (owned, convert) = (&item.ty, item.each());
                Ok(Self { ty: quote!(::std::vec::Vec<#owned>), convert, cloned: item.cloned })
            }
            (Type::Path(path), Some((name, arguments))) => {
                Self::container(path, &name, &arguments)?.ok_or_else(|| unownable(ty))
            }
            _ => Err(unownable(ty)),
        }
    }

    /// An expression of the owned type, from one of the returned type.
    pub fn own(&self, value: impl ToTokens) -> TokenStream {
        let convert = &self.convert;
        quote!(match #value { __value => #convert })
    }

    /// Collects an iterator of what `self` converts.
    fn each(&self) -> TokenStream {
        let convert = &self.convert;
        quote!(::core::iter::Iterator::collect(::core::iter::Iterator::map(::core::iter::IntoIterator::into_iter(__value), |__value| #convert)))
    }

    fn copy(target: &Type) -> Self {
        let (ty, cloned) = match (bare(target), owned_form(target)) {
            (Type::Slice(syn::TypeSlice { elem, .. }), _) => {
                (quote!(::std::vec::Vec<#elem>), vec![(**elem).clone()])
            }
            (_, Some(owned)) => (owned, Vec::new()),
            (_, None) => (quote!(#target), vec![target.clone()]),
        };
        let value = quote!(__value);
        Self {
            ty,
            convert: quote_spanned!(target.span()=> <#target as ::std::borrow::ToOwned>::to_owned(&*#value)),
            cloned,
        }
    }

    fn tuple<'a>(fields: impl Iterator<Item = &'a Type>) -> Result<Self> {
        let fields = fields.map(Self::of).collect::<Result<Vec<_>>>()?;
        let types = fields.iter().map(|field| &field.ty);
        let values =
            fields.iter().zip((0..).map(Index::from)).map(|(field, index)| field.own(quote!(__value.#index)));
        let cloned = fields.iter().flat_map(|field| field.cloned.clone()).collect();
        Ok(Self { ty: quote!((#(#types,)*)), convert: quote!((#(#values,)*)), cloned })
    }

    fn container(path: &TypePath, name: &str, arguments: &[&Type]) -> Result<Option<Self>> {
        if let ("Cow", [target]) = (name, arguments) {
            return Ok(Some(Self { convert: quote!(__value.into_owned()), ..Self::copy(target) }));
        }
        let parts = arguments.iter().map(|argument| Self::of(argument)).collect::<Result<Vec<_>>>()?;
        let converts: Vec<_> = parts.iter().map(|part| &part.convert).collect();
        let convert = match (name, &converts[..]) {
            ("Option" | "Result", [inner]) => quote!(__value.map(|__value| #inner)),
            ("Result", [ok, error]) => quote!(__value.map(|__value| #ok).map_err(|__value| #error)),
            (_, [_]) if COLLECTIONS.contains(&name) => parts[0].each(),
            (_, [_, _]) if MAPS.contains(&name) => Self::tuple(arguments.iter().copied())?.each(),
            _ => return Ok(None),
        };
        let mut path = path.clone();
        path.path.segments.last_mut().into_iter().for_each(|last| last.arguments = PathArguments::None);
        let types = parts.iter().map(|part| &part.ty);
        Ok(Some(Self {
            ty: quote!(#path<#(#types),*>),
            convert,
            cloned: parts.iter().flat_map(|part| part.cloned.clone()).collect(),
        }))
    }
}

/// The `T` of `Iterator<Item = T>`.
fn item_type(bound: &TypeParamBound) -> Option<&Type> {
    let TypeParamBound::Trait(bound) = bound else { return None };
    let last = bound.path.segments.last().filter(|last| last.ident.to_string().ends_with("Iterator"))?;
    generic_arguments(&last.arguments).find_map(|argument| {
        if let GenericArgument::AssocType(item) = argument { Some(&item.ty) } else { None }
    })
}

fn unownable(ty: &Type) -> Error {
    Error::new_spanned(
        ty,
        "the caller gets an owned result, and this type cannot be made one: return an owned type, or a plain reference",
    )
}
