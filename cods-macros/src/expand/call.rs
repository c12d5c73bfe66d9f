//! The pieces of a call that methods and transactions share.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::Ident;

use crate::ast::{Argument, Call};
use crate::tokens::library;

impl Call {
    pub fn names(&self) -> Vec<&Ident> {
        self.arguments.iter().map(|argument| &argument.ident).collect()
    }

    pub fn parameters(&self) -> TokenStream {
        self.arguments.iter().map(|Argument { ident, ty, .. }| quote!(#ident: #ty,)).collect()
    }

    /// Writes the arguments, by their names, to `__encoder`.
    pub fn encode(&self) -> TokenStream {
        self.arguments.iter().map(|Argument { ident, shape, .. }| shape.encode(&quote!(&#ident))).collect()
    }

    /// Reads all arguments from `__decoder` into variables of their names.
    pub fn decode(&self) -> TokenStream {
        let (names, values) =
            (self.names(), self.arguments.iter().map(|argument| argument.shape.decode_argument()));
        quote!(#(let #names = #values?;)* __decoder.finish()?;)
    }

    /// The same in their owned forms.
    pub fn decode_owned(&self) -> TokenStream {
        let (names, values) = (self.names(), self.arguments.iter().map(|argument| argument.shape.decode()));
        quote!(#(let #names = #values?;)*)
    }

    /// Calls the user's function with those variables, and gives the owned result.
    pub fn run(&self, function: impl ToTokens, leading: impl ToTokens) -> TokenStream {
        let arguments =
            self.arguments.iter().map(|Argument { ident, shape, .. }| shape.lend(&quote!(#ident)));
        self.output.own(quote!(#function(#leading #(#arguments),*)))
    }

    /// Asks what the result type can do: `describer`, `copier` or `failure_test`.
    pub fn probe(&self, question: TokenStream) -> TokenStream {
        let (cods, ty) = (library(), &self.output.ty);
        quote!({
            #[allow(unused_imports)]
            use #cods::__private::probes::*;
            (&&&Probe::<#ty>(::core::marker::PhantomData)).#question()
        })
    }
}
