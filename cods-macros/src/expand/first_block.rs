//! Makes a second block for one type give one error, and not one for each generated item.
//!
//! A macro cannot see other blocks, so the compiler has to notice. Each block defines a gate that
//! lets only its own items through, in a module whose name spells out the rule. A second module of
//! that name is the one error, and the name goes on meaning the first, whose gate drops the second
//! block's items.
//!
//! Blocks in different modules share no names. They conflict in `OneObjectBlockPerType` instead.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;
use std::sync::{Mutex, PoisonError};

use proc_macro::Span;
use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::Ident;
use syn::ext::IdentExt;

/// Emits `items`, unless an earlier block in this module is for the type `name`.
pub fn only(name: &Ident, items: &TokenStream) -> TokenStream {
    let (name, block) = (name.unraw(), Span::call_site().line());
    let rule = format_ident!("{name}_can_have_only_one_cods_object_block_{:04x}", scope(&name));
    quote! {
        #[allow(non_snake_case)]
        mod #rule {
            macro_rules! __cods_gate {
                (#block $($item:tt)*) => { $($item)* };
                ($($other:tt)*) => {};
            }
            pub(crate) use __cods_gate;
        }
        #rule::__cods_gate! { #block #items }
    }
}

/// Tells a module from those around it, by its file and its indentation. Without that, the gate of
/// a type would be ambiguous with that of a namesake which `use super::*` brings in.
fn scope(name: &Ident) -> u16 {
    let (attribute, mut hasher) = (Span::call_site(), DefaultHasher::new());
    // Only the end of the path, so that the message is the same wherever the crate is.
    for part in Path::new(&attribute.file()).iter().rev().take(3) {
        part.to_string_lossy().hash(&mut hasher);
    }
    (attribute.column() as u64, repetition(name, attribute)).hash(&mut hasher);
    hasher.finish() as u16
}

/// How often this very block has been expanded: a declarative macro puts one block in many scopes.
/// A tool that expands it again only makes a private name differ.
fn repetition(name: &Ident, attribute: Span) -> u64 {
    static EXPANSIONS: Mutex<BTreeMap<(String, usize, String), u64>> = Mutex::new(BTreeMap::new());
    let mut expansions = EXPANSIONS.lock().unwrap_or_else(PoisonError::into_inner);
    let count = expansions.entry((attribute.file(), attribute.line(), name.to_string())).or_default();
    *count += 1;
    *count
}
