//! Questions about tokens and types that several stages ask.

use proc_macro_crate::FoundCrate;
use proc_macro2::{Group, Ident, Span, TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::{GenericArgument, PathArguments, Type};

/// The path of the library, under whatever name the calling crate knows it.
pub fn library() -> TokenStream {
    let name = match (std::env::var("CARGO_PKG_NAME").as_deref(), proc_macro_crate::crate_name("cods")) {
        (Ok("cods-core"), _) => "cods_core".into(),
        (_, Ok(FoundCrate::Name(name))) => name,
        (_, Ok(FoundCrate::Itself) | Err(_)) => "cods".into(),
    };
    let name = Ident::new(&name, Span::call_site());
    quote!(::#name)
}

/// Adds a value of one of the library's `Registered…` types to its registry, before `main`.
pub fn register(registry: &str, ty: &str, value: &TokenStream) -> TokenStream {
    let (cods, [registry, ty]) = (library(), [registry, ty].map(|name| quote::format_ident!("{name}")));
    // Safety: the loader calls each pointer in these sections as a C function, and `__register` is one that
    // reads no arguments and uses nothing that needs `main` to have begun.
    quote! {
        const _: () = {
            static __REGISTRATION: #cods::__private::Registration<#cods::__private::#ty> =
                #cods::__private::Registration::new(#cods::__private::#ty(#value));
            extern "C" fn __register() {
                #cods::__private::#registry.add(&__REGISTRATION);
            }
            #[used]
            #[cfg_attr(target_vendor = "apple", unsafe(link_section = "__DATA,__mod_init_func,mod_init_funcs"))]
            #[cfg_attr(windows, unsafe(link_section = ".CRT$XCU"))]
            #[cfg_attr(not(any(target_vendor = "apple", windows)), unsafe(link_section = ".init_array"))]
            static __CONSTRUCTOR: extern "C" fn() = __register;
        };
    }
}

/// Moves all tokens to one place, where the compiler will then point.
pub fn located(tokens: TokenStream, span: Span) -> TokenStream {
    let relocate = |mut token: TokenTree| {
        token.set_span(token.span().located_at(span));
        token
    };
    tokens.into_iter().map(relocate).collect()
}

pub fn mentions(tokens: impl ToTokens, test: &impl Fn(&Ident) -> bool) -> bool {
    tokens.into_token_stream().into_iter().any(|token| match token {
        TokenTree::Ident(ident) => test(&ident),
        TokenTree::Group(group) => mentions(group.stream(), test),
        _ => false,
    })
}

/// Whether a type has a reference or a lifetime that is not `'static`.
pub fn borrows(tokens: impl ToTokens) -> bool {
    let tokens: Vec<_> = tokens.into_token_stream().into_iter().collect();
    let is_punct = |index: usize, char| matches!(tokens.get(index), Some(TokenTree::Punct(punct)) if punct.as_char() == char);
    let is_static = |index: usize| {
        is_punct(index, '\'')
            && matches!(tokens.get(index + 1), Some(TokenTree::Ident(name)) if name == "static")
    };
    tokens.iter().enumerate().any(|(index, token)| match token {
        TokenTree::Group(group) => borrows(group.stream()),
        _ => is_punct(index, '&') && !is_static(index + 1) || is_punct(index, '\'') && !is_static(index),
    })
}

/// Spells `Self` out, since it means something else in generated items.
pub fn without_self(tokens: TokenStream, object: &Type) -> TokenStream {
    let mut tokens = tokens.into_iter().peekable();
    let mut out = TokenStream::new();
    while let Some(token) = tokens.next() {
        out.extend(match token {
            TokenTree::Ident(ident) if ident == "Self" => match tokens.peek() {
                Some(TokenTree::Punct(next))
                    if next.as_char() == ':' && next.spacing() == proc_macro2::Spacing::Joint =>
                {
                    quote!(<#object>)
                }
                _ => quote!(#object),
            },
            TokenTree::Group(group) => {
                let mut rewritten = Group::new(group.delimiter(), without_self(group.stream(), object));
                rewritten.set_span(group.span());
                rewritten.into_token_stream()
            }
            other => other.into(),
        });
    }
    out
}

/// The type inside parentheses, or inside the invisible group of a `macro_rules` fragment.
pub fn bare(ty: &Type) -> &Type {
    match ty {
        Type::Group(group) => bare(&group.elem),
        Type::Paren(paren) => bare(&paren.elem),
        _ => ty,
    }
}

/// A path type's last name and its type arguments.
pub fn named(ty: &Type) -> Option<(String, Vec<&Type>)> {
    let Type::Path(path) = bare(ty) else { return None };
    let last = path.path.segments.last()?;
    let types = generic_arguments(&last.arguments)
        .filter_map(|argument| if let GenericArgument::Type(ty) = argument { Some(ty) } else { None });
    Some((last.ident.to_string(), types.collect()))
}

pub fn generic_arguments(arguments: &PathArguments) -> impl Iterator<Item = &GenericArgument> {
    let bracketed =
        if let PathArguments::AngleBracketed(bracketed) = arguments { Some(&bracketed.args) } else { None };
    bracketed.into_iter().flatten()
}

/// The owned form of a standard type that has no size.
pub fn owned_form(ty: &Type) -> Option<TokenStream> {
    match named(ty)? {
        (name, arguments) if arguments.is_empty() => match name.as_str() {
            "str" => Some(quote!(::std::string::String)),
            "Path" | "OsStr" | "CStr" => Some(quote!(<#ty as ::std::borrow::ToOwned>::Owned)),
            _ => None,
        },
        _ => None,
    }
}
