//! Writing the generated items.

mod call;
mod enums;
mod first_block;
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
use crate::{attr, cfg};

pub fn object(options: TokenStream, item: Item) -> TokenStream {
    if let Some(split) = cfg::split(quote!(object), &options, &item) {
        return split;
    }
    let Item::Impl(mut block) = item else {
        let error = Error::new(
            proc_macro2::Span::call_site(),
            "`#[cods::object]` goes on the type's `impl` block, above the methods",
        )
        .into_compile_error();
        return quote!(#item #error);
    };
    let mut errors = Vec::new();
    let options = attr::object(options).map_err(|error| errors.push(error)).unwrap_or_default();
    let object = Object::parse(&mut block, &mut errors).map_err(|error| errors.push(error));
    let items = object.ok().map(|object| {
        let plan = Plan::new(object, options);
        let (handle, methods) = plan.handle();
        let once = TokenStream::from_iter([plan.enums(), plan.object_impl(), handle]);
        // The handle gets the methods of a second block too, or each call of one would be an error.
        TokenStream::from_iter([first_block::only(&plan.object.ident, &once), methods])
    });
    let errors = errors.into_iter().map(Error::into_compile_error);
    quote!(#block #items #(#errors)*)
}
