//! The implementation of `Object`: names, hints, and running an encoded call.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;

use super::plan::{Plan, lints};
use crate::ast::Method;
use crate::tokens::{located, register};

impl Plan {
    pub(super) fn object_impl(&self) -> TokenStream {
        let (cods, ty, op, output, methods) =
            (&self.cods, &self.object.ty, &self.op, &self.output, &self.object.methods);
        let (parameters, arguments, where_clause) = self.bounded.split_for_impl();
        let descriptions = methods.iter().map(|method| self.description(method));
        let pattern = |Method { variant, call, .. }: &Method| {
            let names = call.names();
            quote!(#op::#variant { #(#names),* })
        };
        let run = |Method { ident, has_context, call, .. }: &Method| {
            let context = has_context.then(|| quote!(__context,));
            call.run(quote!(<#ty>::#ident), quote!(self, #context))
        };
        let applications = methods.iter().map(|method| {
            let (pattern, variant, run) = (pattern(method), &method.variant, run(method));
            quote!(#pattern => #output::#variant(#run),)
        });
        let encodings = methods.iter().enumerate().map(|(index, method)| {
            let (pattern, encode) = (pattern(method), method.call.encode());
            quote!(#pattern => { #encode #index })
        });
        let updates = methods.iter().enumerate().filter(|(_, method)| !method.marker.is_query);
        let decodings = updates.map(|(index, method)| {
            let (decode, call) = (method.call.decode_owned(), pattern(method));
            quote!(#index => { #decode ::core::option::Option::Some(#call) })
        });
        let invocations = methods.iter().enumerate().map(|(index, method)| {
            let (decode, run, variant, describer) = (method.call.decode(), run(method), &method.variant, method.call.probe(quote!(describer)));
            quote!(#index => { #decode __sink.put::<_, #output #arguments>(#run, #output::#variant, #describer) })
        });
        let (name, version, never, lints) =
            (self.name(), self.options.version.unwrap_or(1), self.never_arm(&quote!(#op)), lints());
        let migrate = self.options.migrate.as_ref().map(|migrate| {
            quote_spanned! {migrate.span()=>
                fn migrate(old: #cods::OldState<'_>) -> ::core::result::Result<Self, ::std::string::String> {
                    ::core::result::Result::map_err(#migrate(old), |cause| ::std::string::ToString::to_string(&cause))
                }
            }
        });
        let declared = self.declared_name();
        let registration = match self.is_generic() {
            true => register("GENERICS", "RegisteredGeneric", &quote!((#declared, #version))),
            false => self.registration(),
        };
        quote! {
            #lints
            impl #parameters #cods::Object for #ty #where_clause {
                type Op = #op #arguments;
                type Output = #output #arguments;

                const METHODS: &'static [#cods::__private::Method] = &[#(#descriptions),*];
                const VERSION: u32 = #version;

                fn type_name() -> ::std::string::String { #name }

                #migrate

                fn apply(&mut self, __op: #op #arguments, __context: &#cods::Context) -> #output #arguments {
                    match __op { #(#applications)* #never }
                }

                fn encode(__op: &#op #arguments, __encoder: &mut #cods::__private::Encoder) -> usize {
                    match __op { #(#encodings)* #[allow(unreachable_patterns)] _ => ::core::unreachable!() }
                }

                fn decode(
                    __method: usize,
                    __decoder: &mut #cods::__private::Decoder<'_>,
                ) -> ::core::result::Result<::core::option::Option<#op #arguments>, #cods::__private::Undecodable> {
                    ::core::result::Result::Ok(match __method { #(#decodings)* _ => ::core::option::Option::None })
                }

                fn invoke(
                    &mut self,
                    __method: usize,
                    __decoder: &mut #cods::__private::Decoder<'_>,
                    __context: &#cods::Context,
                    __sink: &mut #cods::__private::ResultSink<'_>,
                ) -> ::core::result::Result<(), #cods::__private::Undecodable> {
                    match __method { #(#invocations)* _ => {} }
                    ::core::result::Result::Ok(())
                }
            }
            #registration
        }
    }

    /// The one place where the type has to meet its bounds. They are on a function of its own, since
    /// the error for an unmet `Object` would speak of all of them.
    fn registration(&self) -> TokenStream {
        let (cods, ty, where_clause) = (&self.cods, &self.object.ty, &self.bounded.where_clause);
        let (function, lints) = (located(quote!(__shared_object), ty.span()), lints());
        let submission = register("KINDS", "RegisteredKind", &function);
        quote! {
            const _: () = {
                #lints
                fn #function() -> &'static #cods::__private::Kind #where_clause { #cods::__private::Kind::of::<#ty>() }
                #submission
            };
        }
    }

    fn declared_name(&self) -> String {
        self.options.name.as_ref().map_or_else(|| self.object.ident.unraw().to_string(), syn::LitStr::value)
    }

    fn description(&self, Method { name, marker, has_context, call, .. }: &Method) -> TokenStream {
        let (cods, is_query, commutes, overwrites) =
            (&self.cods, marker.is_query, marker.commutes, marker.overwrites.is_some());
        let key =
            match call.arguments.iter().position(|argument| Some(&argument.ident) == marker.key.as_ref()) {
                Some(index) => quote!(::core::option::Option::Some(#index)),
                None => quote!(::core::option::Option::None),
            };
        let rewrite_key =
            match call.arguments.iter().find(|argument| Some(&argument.ident) == marker.key.as_ref()) {
                Some(argument) => argument.shape.rewrite_key(),
                None => quote!(::core::result::Result::Ok(false)),
            };
        quote!(#cods::__private::Method { rewrite_key: |__decoder, __encoder| { #rewrite_key }, name: #name, is_query: #is_query, has_context: #has_context, commutes: #commutes, key: #key, overwrites: #overwrites })
    }

    /// The declared name, then the stable names of the type's arguments.
    fn name(&self) -> TokenStream {
        let (cods, declared) = (&self.cods, self.declared_name());
        let argument = |argument| match self.is_const(argument) {
            true => quote!(::std::string::ToString::to_string(&#argument)),
            false => quote!(#cods::__private::stable_name::<#argument>()),
        };
        match &self.type_arguments().into_iter().map(argument).collect::<Vec<_>>()[..] {
            [] => quote!(::std::string::String::from(#declared)),
            arguments => quote!(::std::format!("{}<{}>", #declared, [#(#arguments),*].join(","))),
        }
    }
}
