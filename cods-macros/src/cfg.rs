//! Lets the compiler settle `#[cfg]` and `#[cfg_attr]` on methods and arguments before anything is
//! generated.
//!
//! The item is emitted twice, as it is where one condition holds and where it does not, and each
//! copy calls the macro again. Only one survives, so no later stage has to know about conditions.

use proc_macro2::{TokenStream, TokenTree};
use quote::quote;
use syn::parse::ParseStream;
use syn::punctuated::Punctuated;
use syn::{Attribute, FnArg, ImplItem, Item, Meta, Signature, Token};

/// `name` and `options` are those of the attribute to call again. Gives `None` if nothing is
/// conditional.
pub fn split(name: TokenStream, options: &TokenStream, item: &Item) -> Option<TokenStream> {
    let mut first = None;
    retain(&mut item.clone(), &mut |attributes| {
        first = first.take().or_else(|| attributes.iter().find_map(Conditional::of));
        true
    });
    let (chosen, cods) = (first?.condition, crate::tokens::library());
    let [with, without] = [true, false].map(|holds| {
        let mut item = item.clone();
        retain(&mut item, &mut |attributes| settle(attributes, &chosen.to_string(), holds));
        item
    });
    Some(quote! {
        #[cfg(#chosen)] #[#cods::#name(#options)] #with
        #[cfg(not(#chosen))] #[#cods::#name(#options)] #without
    })
}

struct Conditional {
    condition: TokenStream,
    /// What a `cfg_attr` stands for. A `cfg` has none.
    attributes: Option<Punctuated<Meta, Token![,]>>,
}

impl Conditional {
    /// One that is malformed is left for the compiler to report.
    fn of(attribute: &Attribute) -> Option<Self> {
        let list = attribute.meta.require_list().ok()?;
        if list.path.is_ident("cfg") {
            return Some(Self { condition: list.tokens.clone(), attributes: None });
        }
        let parse = |input: ParseStream<'_>| {
            let mut condition = TokenStream::new();
            while !input.peek(Token![,]) {
                condition.extend([input.parse::<TokenTree>()?]);
            }
            input.parse::<Token![,]>()?;
            Ok(Self { condition, attributes: Some(Punctuated::parse_terminated(input)?) })
        };
        list.path.is_ident("cfg_attr").then(|| list.parse_args_with(parse).ok())?
    }
}

/// Removes the methods and arguments whose attributes `keep` turns down. The compiler has already
/// settled the attributes of the item itself.
fn retain(item: &mut Item, keep: &mut impl FnMut(&mut Vec<Attribute>) -> bool) {
    match item {
        Item::Fn(function) => retain_arguments(&mut function.sig, keep),
        Item::Impl(block) => block.items.retain_mut(|item| {
            let ImplItem::Fn(method) = item else { return true };
            let is_kept = keep(&mut method.attrs);
            retain_arguments(&mut method.sig, keep);
            is_kept
        }),
        _ => {}
    }
}

fn retain_arguments(signature: &mut Signature, keep: &mut impl FnMut(&mut Vec<Attribute>) -> bool) {
    let kept = |mut input: FnArg| {
        let attributes = match &mut input {
            FnArg::Receiver(receiver) => &mut receiver.attrs,
            FnArg::Typed(typed) => &mut typed.attrs,
        };
        keep(attributes).then_some(input)
    };
    signature.inputs = std::mem::take(&mut signature.inputs).into_iter().filter_map(kept).collect();
}

/// Resolves the attributes that are under one condition, and tells whether what they are on stays.
/// Conditions nested in those wait for a later round.
fn settle(attributes: &mut Vec<Attribute>, chosen: &str, holds: bool) -> bool {
    for attribute in std::mem::take(attributes) {
        let conditional = Conditional::of(&attribute).filter(|found| found.condition.to_string() == chosen);
        match conditional.map(|conditional| conditional.attributes) {
            None => attributes.push(attribute),
            Some(None) if !holds => return false,
            Some(Some(inner)) if holds => {
                attributes.extend(inner.into_iter().map(|meta| Attribute { meta, ..attribute.clone() }));
            }
            Some(_) => {}
        }
    }
    true
}
