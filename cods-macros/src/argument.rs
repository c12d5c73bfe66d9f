//! Arguments that may borrow: how each is owned, written, read, and lent again.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Error, Index, Result, Type};

use crate::tokens::{bare, borrows, library, located, mentions, named, owned_form};

/// An argument's type, taken apart as far as it borrows.
pub enum Shape {
    Owned(Type),
    /// `&str` and its like, by the type behind the reference.
    Unsized(Type),
    Cow(Type),
    Reference(Box<Shape>),
    Slice(Box<Shape>),
    Option(Box<Shape>),
    Vec(Box<Shape>),
    Tuple(Vec<Shape>),
}

impl Shape {
    pub fn of(ty: &Type) -> Result<Self> {
        let boxed = |ty| Self::of(ty).map(Box::new);
        let refuse = |message| Err(Error::new_spanned(ty, message));
        if mentions(ty, &|word| word == "impl") {
            return refuse(
                "`impl Trait` makes this generic, and every replica must decode the argument as one type: name a concrete type",
            );
        }
        match (bare(ty), named(ty)) {
            (Type::Reference(reference), _) if reference.mutability.is_some() => refuse(
                "an argument cannot be `&mut`, since each replica gets a copy: return the new value instead",
            ),
            (Type::Reference(reference), _)
                if reference.lifetime.as_ref().is_some_and(|lifetime| lifetime.ident == "static") =>
            {
                refuse("an argument cannot be `&'static`, since each replica decodes it: drop the lifetime")
            }
            (Type::Reference(reference), _) => match bare(&reference.elem) {
                Type::Slice(slice) => boxed(&slice.elem).map(Self::Slice),
                Type::TraitObject(_) => {
                    refuse("a trait object cannot be serialized: pass plain data instead")
                }
                target if owned_form(target).is_some() => Ok(Self::Unsized(target.clone())),
                target => boxed(target).map(Self::Reference),
            },
            _ if !borrows(ty) => Ok(Self::Owned(ty.clone())),
            (Type::Tuple(tuple), _) => {
                tuple.elems.iter().map(Self::of).collect::<Result<_>>().map(Self::Tuple)
            }
            (_, Some((name, inner))) if name == "Option" && inner.len() == 1 => {
                boxed(inner[0]).map(Self::Option)
            }
            (_, Some((name, inner))) if name == "Vec" && inner.len() == 1 => boxed(inner[0]).map(Self::Vec),
            (_, Some((name, inner))) if name == "Cow" && inner.len() == 1 => Ok(Self::Cow(inner[0].clone())),
            _ => refuse(
                "this borrowed type cannot be rebuilt on other replicas: pass an owned value, or a plain reference to one",
            ),
        }
    }

    pub fn owned(&self) -> TokenStream {
        match self {
            Self::Owned(ty) => quote!(#ty),
            Self::Unsized(ty) | Self::Cow(ty) => {
                owned_form(ty).unwrap_or_else(|| quote!(<#ty as ::std::borrow::ToOwned>::Owned))
            }
            Self::Reference(inner) => inner.owned(),
            Self::Slice(item) | Self::Vec(item) => {
                let item = item.owned();
                quote!(::std::vec::Vec<#item>)
            }
            Self::Option(inner) => {
                let inner = inner.owned();
                quote!(::core::option::Option<#inner>)
            }
            Self::Tuple(fields) => {
                let fields = fields.iter().map(Self::owned);
                quote!((#(#fields,)*))
            }
        }
    }

    /// The types that have to be serializable.
    pub fn leaves(&self) -> Vec<&Type> {
        match self {
            Self::Owned(ty) => vec![ty],
            Self::Unsized(_) | Self::Cow(_) => Vec::new(),
            Self::Reference(inner) | Self::Slice(inner) | Self::Option(inner) | Self::Vec(inner) => {
                inner.leaves()
            }
            Self::Tuple(fields) => fields.iter().flat_map(Self::leaves).collect(),
        }
    }

    /// Writes to `__encoder`. `value` is a reference to the argument or to its owned form.
    pub fn encode(&self, value: &TokenStream) -> TokenStream {
        match self {
            Self::Owned(ty) => {
                let codec = codec(ty);
                quote!((#codec.put)(__encoder, #value);)
            }
            Self::Unsized(ty) | Self::Cow(ty) if is_text(ty) => quote!(__encoder.text(#value);),
            Self::Unsized(ty) | Self::Cow(ty) => {
                let owned = self.owned();
                quote!(__encoder.put_as::<#ty, #owned>(#value);)
            }
            Self::Reference(inner) => inner.encode(value),
            Self::Slice(item) | Self::Vec(item) if let Self::Owned(ty) = &**item => {
                let codec = codec(ty);
                quote!(__encoder.items::<#ty>(#value, #codec.put);)
            }
            Self::Slice(item) | Self::Vec(item) => {
                let item = item.encode(&quote!(__item));
                quote! {
                    __encoder.begin((#value).len());
                    for __item in (#value).iter() { #item }
                }
            }
            Self::Option(inner) => {
                let inner = inner.encode(&quote!(__some));
                quote!(__encoder.option(::core::option::Option::as_ref(#value), |__encoder, __some| { #inner });)
            }
            Self::Tuple(fields) => {
                let count = fields.len();
                let fields = fields
                    .iter()
                    .zip((0..).map(Index::from))
                    .map(|(field, index)| field.encode(&quote!(&(#value).#index)));
                quote!(__encoder.begin(#count); #(#fields)*)
            }
        }
    }

    /// Reads a whole argument from `__decoder`, in a form that `lend` takes.
    pub fn decode_argument(&self) -> TokenStream {
        match self {
            Self::Unsized(ty) if is_text(ty) => quote!(__decoder.text()),
            _ => self.decode(),
        }
    }

    /// The body of `Method::rewrite_key`, for a key of this shape.
    pub fn rewrite_key(&self) -> TokenStream {
        let (cods, owned, decode, encode) =
            (library(), self.owned(), self.decode(), self.encode(&quote!(&__key)));
        quote! {
            if #cods::__private::is_plain::<#owned>() { return ::core::result::Result::Ok(false) }
            let __key: #owned = #decode?;
            #encode
            ::core::result::Result::Ok(true)
        }
    }

    /// Reads it from `__decoder` in its owned form.
    pub fn decode(&self) -> TokenStream {
        match self {
            Self::Owned(ty) => {
                let codec = codec(ty);
                quote!((#codec.take)(__decoder))
            }
            Self::Unsized(_) | Self::Cow(_) => {
                let owned = self.owned();
                quote!(__decoder.take::<#owned>())
            }
            Self::Reference(inner) => inner.decode(),
            Self::Slice(item) | Self::Vec(item) => {
                let item = item.decode();
                quote!(__decoder.sequence(|__decoder| #item))
            }
            Self::Option(inner) => {
                let inner = inner.decode();
                quote!(__decoder.option(|__decoder| #inner))
            }
            Self::Tuple(fields) => {
                let (count, fields) = (fields.len(), fields.iter().map(Self::decode));
                quote!(__decoder.tuple(#count).and_then(|()| ::core::result::Result::Ok((#(#fields?,)*))))
            }
        }
    }

    /// The argument, from a variable that holds its owned form.
    pub fn lend(&self, place: &TokenStream) -> TokenStream {
        match self {
            Self::Owned(_) => place.clone(),
            Self::Tuple(fields) => {
                let fields = fields
                    .iter()
                    .zip((0..).map(Index::from))
                    .map(|(field, index)| field.lend(&quote!(#place.#index)));
                quote!((#(#fields,)*))
            }
            _ => self.view(&quote!((&#place))),
        }
    }

    /// The argument, from a reference to its owned form.
    fn view(&self, owned: &TokenStream) -> TokenStream {
        let each = |item: &Self| {
            let item = item.view(&quote!(__item));
            quote!(#owned.iter().map(|__item| #item).collect::<::std::vec::Vec<_>>())
        };
        match self {
            Self::Owned(_) => quote!(::core::clone::Clone::clone(#owned)),
            Self::Unsized(_) => quote!(&**#owned),
            Self::Cow(ty) => quote!(::std::borrow::Cow::<#ty>::Borrowed(#owned)),
            Self::Reference(inner) if matches!(**inner, Self::Owned(_)) => owned.clone(),
            Self::Reference(inner) => {
                let inner = inner.view(owned);
                quote!(&#inner)
            }
            Self::Slice(item) if matches!(**item, Self::Owned(_)) => quote!(#owned.as_slice()),
            Self::Slice(item) => {
                let items = each(item);
                quote!(#items.as_slice())
            }
            Self::Vec(item) => each(item),
            Self::Option(inner) => {
                let inner = inner.view(&quote!(__some));
                quote!(#owned.as_ref().map(|__some| #inner))
            }
            Self::Tuple(fields) => {
                let fields = fields
                    .iter()
                    .zip((0..).map(Index::from))
                    .map(|(field, index)| field.view(&quote!((&#owned.#index))));
                quote!((#(#fields,)*))
            }
        }
    }
}

fn is_text(ty: &Type) -> bool {
    named(ty).is_some_and(|(name, _)| name == "str")
}

/// The only place that requires an argument to be serializable. Each use of it fails in the same
/// words at the same token, and the compiler shows that once.
fn codec(ty: &Type) -> TokenStream {
    let cods = located(library(), ty.span());
    quote_spanned!(ty.span()=> #cods::__private::codec::<#ty>())
}
