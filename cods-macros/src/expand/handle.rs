//! The handle `SharedT<C>`, and its form inside a batch.

use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident, quote};
use syn::ext::IdentExt;
use syn::{Generics, Ident, parse_quote};

use super::plan::{Plan, lints};
use crate::ast::Method;
use crate::tokens::mentions;

fn with_parameter(generics: &Generics, parameter: syn::GenericParam) -> Generics {
    let mut generics = generics.clone();
    generics.params.push(parameter);
    generics
}

impl Plan {
    /// Gives the types with their traits, and then their methods.
    pub(super) fn handle(&self) -> (TokenStream, TokenStream) {
        let (cods, ty, name, lints) = (&self.cods, &self.object.ty, self.object.ident.unraw(), lints());
        let (handle, batched, criterion) =
            (format_ident!("Shared{name}"), format_ident!("__{name}InBatch"), self.criterion());
        let (doc, label) =
            (format!("A handle to a shared `{name}` under the criterion `{criterion}`."), handle.to_string());

        let declared = with_parameter(&self.object.generics, parse_quote!(#criterion));
        let (declared_parameters, arguments, declared_where) = declared.split_for_impl();
        let bounded = with_parameter(&self.bounded, parse_quote!(#criterion: #cods::Criterion));
        let (parameters, _, where_clause) = bounded.split_for_impl();
        let object_parameters = self.bounded.split_for_impl().0;
        let in_batch = with_parameter(&self.object.generics, parse_quote!('__batch));
        let (batch_parameters, batch_arguments, _) = in_batch.split_for_impl();

        let numbered = || self.object.methods.iter().enumerate();
        let methods = numbered().map(|(index, method)| self.method(index, method, &criterion));
        let batch_methods =
            numbered().filter(|(_, method)| !method.marker.is_query).map(|(index, method)| {
                let (signature, encode) = (signature(method, &quote!(&mut self)), method.call.encode());
                quote!(#signature { self.0.push(#index, |__encoder| { #encode }) })
            });
        let raw = quote!(#cods::__private::Raw<#ty, #criterion>);
        let types = quote! {
            #[doc = #doc] #lints
            pub struct #handle #declared_parameters(#raw) #declared_where;

            #lints
            impl #declared_parameters ::core::clone::Clone for #handle #arguments #declared_where {
                fn clone(&self) -> Self { Self(::core::clone::Clone::clone(&self.0)) }
            }

            #lints
            impl #declared_parameters ::core::fmt::Debug for #handle #arguments #declared_where {
                fn fmt(&self, f: &mut ::core::fmt::Formatter<'_>) -> ::core::fmt::Result { f.debug_tuple(#label).field(&self.0).finish() }
            }

            #lints
            impl #parameters #cods::Handle<#ty, #criterion> for #handle #arguments #where_clause {
                type Batched<'__batch> = #batched #batch_arguments;

                fn __raw(&self) -> &#raw { &self.0 }
                fn __from_raw(raw: #raw) -> Self { Self(raw) }
                fn __batched(parts: #cods::__private::Parts<'_>) -> Self::Batched<'_> { #batched(parts, ::core::marker::PhantomData) }
            }

            #lints
            impl #object_parameters #cods::__private::OneObjectBlockPerType for #ty #where_clause {
                type Handle<#criterion: #cods::Criterion> = #handle #arguments;

                fn handle<#criterion: #cods::Criterion>(raw: #raw) -> #handle #arguments { #handle(raw) }
            }

            #[doc(hidden)] #lints #[allow(missing_debug_implementations)]
            pub struct #batched #batch_parameters(#cods::__private::Parts<'__batch>, ::core::marker::PhantomData<fn() -> #ty>) #declared_where;
        };
        let methods = quote! {
            #lints
            impl #parameters #handle #arguments #where_clause { #(#methods)* }

            #lints
            impl #batch_parameters #batched #batch_arguments #where_clause { #(#batch_methods)* }
        };
        (types, methods)
    }

    /// `C`, unless the user has something of that name.
    fn criterion(&self) -> Ident {
        let is_c = |word: &Ident| word == "C";
        let in_call = |Method { call, .. }: &Method| {
            mentions(call.parameters(), &is_c) || mentions(&call.output.ty, &is_c)
        };
        let is_taken = mentions(&self.object.ty, &is_c)
            || mentions(&self.bounded, &is_c)
            || mentions(&self.bounded.where_clause, &is_c)
            || self.object.methods.iter().any(in_call);
        format_ident!("{}", if is_taken { "__Criterion" } else { "C" })
    }

    fn method(&self, index: usize, method: &Method, criterion: &Ident) -> TokenStream {
        let (cods, ty, call) = (&self.cods, &self.object.ty, &method.call);
        let (signature, output, encode, names, ident) =
            (signature(method, &quote!(&self)), &call.output.ty, call.encode(), call.names(), &method.ident);
        let body = if method.marker.is_query {
            let run = call.output.own(quote!(<#ty>::#ident(__state, #(#names),*)));
            quote!(self.0.query(#index, (#(#names,)*), |__state, (#(#names,)*)| #run, |(#(#names,)*), __encoder| { #encode }))
        } else {
            let copier = call.probe(quote!(copier));
            quote!(self.0.update(#index, |__encoder| { #encode }, #copier))
        };
        quote!(#signature -> #cods::Call<#output, #criterion> { #body })
    }
}

fn signature(
    Method { attributes, visibility, ident, call, .. }: &Method,
    receiver: &impl ToTokens,
) -> TokenStream {
    let (lifetimes, parameters) = (&call.generics, call.parameters());
    quote!(#(#attributes)* #visibility fn #ident #lifetimes(#receiver, #parameters))
}
