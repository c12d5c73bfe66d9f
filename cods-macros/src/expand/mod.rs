//! Writing the generated items.

mod call;
mod enums;
mod handle;
mod object;
mod plan;
mod transaction;

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Error, Item};

use self::plan::Plan;
pub use self::transaction::transaction;
use crate::ast::Object;
use crate::attr;

pub fn object(options: TokenStream, item: Item) -> TokenStream {
    let Item::Impl(mut block) = item else {
        let error = Error::new(
            proc_macro2::Span::call_site(),
            "`#[cods::object]` goes on the type's `impl` block, above the methods",
        )
        .into_compile_error();
        return quote!(#item #error);
    };
    if let Some(split) = crate::cfg::split(&options, &block) {
        return split;
    }
    let mut errors = Vec::new();
    let options = attr::object(options).map_err(|error| errors.push(error)).unwrap_or_default();
    let object = Object::parse(&mut block, &mut errors).map_err(|error| errors.push(error));
    let items = object.ok().map(|object| {
        let plan = Plan::new(object, options);
        TokenStream::from_iter([plan.enums(), plan.object_impl(), plan.handle()])
    });
    let errors = errors.into_iter().map(Error::into_compile_error);
    quote!(#block #items #(#errors)*)
}
