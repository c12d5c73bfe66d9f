//! `#[cods::transaction]`.

use proc_macro2::{Span, TokenStream};
use quote::quote;
use syn::ext::IdentExt;
use syn::{Error, Item, ItemFn, Result, Visibility};

use crate::ast::Call;
use crate::parse::{is_reference_to, typed};
use crate::tokens::{library, register};
use crate::{attr, cfg, valid};

pub fn transaction(options: TokenStream, item: Item) -> TokenStream {
    if let Some(split) = cfg::split(quote!(transaction), &options, &item) {
        return split;
    }
    let expanded = match &item {
        Item::Fn(function) => expand(options, function),
        _ => Err(Error::new(Span::call_site(), "`#[cods::transaction]` goes on a function")),
    };
    expanded.unwrap_or_else(|error| {
        let error = error.into_compile_error();
        quote!(#[allow(dead_code)] #item #error)
    })
}

fn expand(options: TokenStream, function: &ItemFn) -> Result<TokenStream> {
    let (cods, signature) = (library(), &function.sig);
    let name =
        attr::transaction(options)?.map_or_else(|| signature.ident.unraw().to_string(), |name| name.value());
    valid::signature(signature, "a transaction")?;
    if let Some(receiver) = signature.receiver() {
        return Err(Error::new_spanned(
            receiver,
            "a transaction is a free function: move it out of the `impl` block",
        ));
    }
    let mut inputs = typed(signature).peekable();
    let mut take =
        |name, value: TokenStream| inputs.next_if(|input| is_reference_to(&input.ty, name)).map(|_| value);
    let (before, tx, after) =
        (take("Context", quote!(__context,)), take("Tx", quote!(__tx,)), take("Context", quote!(__context,)));
    if tx.is_none() {
        return Err(Error::new_spanned(
            &signature.ident,
            "a transaction reaches objects through its first argument: add `tx: &mut Tx`",
        ));
    }
    let call = Call::parse(signature, inputs)?;

    // The function keeps its attributes for lints, and the value-maker gets those that callers see.
    let (mut body, visibility, ident) = (function.clone(), &function.vis, &signature.ident);
    let public: Vec<_> = body.attrs.extract_if(.., |attribute| attr::is_for_callers(attribute)).collect();
    (body.vis, body.sig.ident) = (Visibility::Inherited, syn::Ident::new("__transaction", ident.span()));

    let (lifetimes, parameters, output) = (&call.generics, call.parameters(), &call.output.ty);
    let (encode, decode, run) =
        (call.encode(), call.decode(), call.run(&body.sig.ident, quote!(#before #tx #after)));
    let [describer, copier, failure_test] =
        [quote!(describer), quote!(copier), quote!(failure_test)].map(|question| call.probe(question));
    let registration = register("TRANSACTIONS", "RegisteredTransaction", &quote!(&__DEFINITION));
    Ok(quote! {
        #(#public)*
        #[allow(clippy::too_many_arguments, clippy::needless_pass_by_value, clippy::ptr_arg)]
        #visibility fn #ident #lifetimes(#parameters) -> #cods::Transaction<#output> {
            #body

            #[allow(unused_parens, clippy::all, clippy::pedantic)]
            static __DEFINITION: #cods::__private::Definition = #cods::__private::Definition {
                name: #name,
                module: ::core::module_path!(),
                body: |__tx, __decoder, __context, __sink| {
                    #decode
                    ::core::result::Result::Ok(#cods::__private::conclude::<#output>(#run, #failure_test, #describer, __sink))
                },
            };
            #registration

            #[allow(unused_parens, clippy::all, clippy::pedantic)]
            #cods::__private::transaction(&__DEFINITION, |__encoder| { #encode }, #failure_test, #copier)
        }
    })
}
