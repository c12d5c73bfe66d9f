//! Lets the compiler settle `#[cfg]` on methods before anything is generated.
//!
//! The block is emitted twice, with and without the methods under one condition, and each copy
//! calls the macro again. Only one survives, so no later stage has to know about conditions.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Attribute, ImplItem, ItemImpl};

fn condition(attribute: &Attribute) -> Option<&TokenStream> {
    attribute.meta.require_list().ok().filter(|list| list.path.is_ident("cfg")).map(|list| &list.tokens)
}

pub fn split(options: &TokenStream, block: &ItemImpl) -> Option<TokenStream> {
    let methods = block
        .items
        .iter()
        .filter_map(|item| if let ImplItem::Fn(method) = item { Some(method) } else { None });
    let chosen = methods.flat_map(|method| &method.attrs).find_map(condition)?;
    let is_chosen = |attribute: &Attribute| {
        condition(attribute).is_some_and(|other| other.to_string() == chosen.to_string())
    };
    let (mut with, mut without) = (block.clone(), block.clone());
    without.items.retain(|item| !matches!(item, ImplItem::Fn(method) if method.attrs.iter().any(is_chosen)));
    for item in &mut with.items {
        if let ImplItem::Fn(method) = item {
            method.attrs.retain(|attribute| !is_chosen(attribute));
        }
    }
    let cods = crate::tokens::library();
    Some(quote! {
        #[cfg(#chosen)] #[#cods::object(#options)] #with
        #[cfg(not(#chosen))] #[#cods::object(#options)] #without
    })
}
