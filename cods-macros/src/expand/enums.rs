//! The operation enum and the output enum.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::Ident;

use super::plan::{Plan, lints};
use crate::ast::Method;

/// A variant's fields: the name or position of each, and its type.
struct Variant<'a> {
    ident: &'a Ident,
    fields: Vec<(syn::Member, TokenStream)>,
}

impl Variant<'_> {
    fn bindings(&self, prefix: &str) -> Vec<Ident> {
        (0..self.fields.len()).map(|index| format_ident!("__{prefix}{index}")).collect()
    }

    /// A pattern, or with other `values` an expression.
    fn with(&self, values: &[impl quote::ToTokens]) -> TokenStream {
        let (ident, members) = (self.ident, self.fields.iter().map(|(member, _)| member));
        quote!(Self::#ident { #(#members: #values),* })
    }
}

/// A bound that the compiler checks where it is needed and not where it is written, even if the
/// type is concrete. An enum thus has a trait exactly when its fields do.
fn if_all_fields(variants: &[Variant<'_>], bound: &TokenStream) -> TokenStream {
    let mut types: Vec<_> = variants.iter().flat_map(|variant| &variant.fields).map(|(_, ty)| ty).collect();
    types.sort_by_cached_key(|ty| ty.to_string());
    types.dedup_by_key(|ty| ty.to_string());
    quote!(#(for<'__any> #types: #bound,)*)
}

impl Plan {
    pub(super) fn enums(&self) -> TokenStream {
        let methods = &self.object.methods;
        let (cods, op, output) = (&self.cods, &self.op, &self.output);
        let serde = quote!(#cods::__private::serde);
        let calls: Vec<_> = methods
            .iter()
            .map(|method| Variant {
                ident: &method.variant,
                fields: method
                    .call
                    .arguments
                    .iter()
                    .map(|argument| (argument.ident.clone().into(), argument.shape.owned()))
                    .collect(),
            })
            .collect();
        let results: Vec<_> = methods
            .iter()
            .map(|method| Variant {
                ident: &method.variant,
                fields: vec![(0.into(), method.call.output.ty.clone())],
            })
            .collect();

        let call_variants = methods.iter().zip(&calls).map(|(Method { variant, name, .. }, call)| {
            let (doc, fields) =
                (format!("A call of `{name}`."), call.fields.iter().map(|(member, ty)| quote!(#member: #ty)));
            let fields = (!call.fields.is_empty()).then(|| quote!({ #(#fields),* }));
            quote!(#[doc = #doc] #[serde(rename = #name)] #variant #fields,)
        });
        let result_variants = methods.iter().map(|Method { variant, name, call, .. }| {
            let (doc, ty) = (format!("What `{name}` returned."), &call.output.ty);
            quote!(#[doc = #doc] #variant(#ty),)
        });

        let (generics, where_clause, ty) =
            (&self.object.generics, &self.object.generics.where_clause, &self.object.ty);
        let never = self.is_generic().then(|| quote!(#[doc(hidden)] __Never(::core::marker::PhantomData<fn() -> #ty>, ::core::convert::Infallible),));
        let skipped = never.as_ref().map(|never| quote!(#[serde(skip, bound = "")] #never));
        let exhaustiveness = self.options.non_exhaustive.then(|| quote!(#[non_exhaustive]));
        let (serde_path, lints) = (serde.to_string(), lints());
        let serialize = if_all_fields(&calls, &quote!(#serde::Serialize)).to_string();
        let deserialize = if_all_fields(&calls, &quote!(#serde::de::DeserializeOwned)).to_string();
        let (op_doc, output_doc) = (
            format!("A call of a method of `{}`.", self.object.ident),
            format!("What a method of `{}` returned.", self.object.ident),
        );
        let (op_traits, output_traits) =
            (self.standard_traits(op, &calls), self.standard_traits(output, &results));
        quote! {
            #[doc = #op_doc] #lints #exhaustiveness
            #[derive(#serde::Serialize, #serde::Deserialize)]
            #[serde(crate = #serde_path, bound(serialize = #serialize, deserialize = #deserialize))]
            pub enum #op #generics #where_clause { #(#call_variants)* #skipped }
            #op_traits

            #[doc = #output_doc] #lints #exhaustiveness
            pub enum #output #generics #where_clause { #(#result_variants)* #never }
            #output_traits
        }
    }

    /// The arm for the variant that only holds a generic enum's parameters.
    pub(super) fn never_arm(&self, name: &TokenStream) -> Option<TokenStream> {
        self.is_generic().then(|| quote!(#name::__Never(_, __never) => match __never {},))
    }

    fn standard_traits(&self, name: &Ident, variants: &[Variant<'_>]) -> TokenStream {
        let (parameters, arguments, where_clause) = self.object.generics.split_for_impl();
        let own = where_clause.into_iter().flat_map(|clause| &clause.predicates);
        let (own, lints) = (quote!(#(#own,)*), lints());
        let implement = |bound: TokenStream, body: TokenStream| {
            let fields = if_all_fields(variants, &bound);
            quote!(#lints impl #parameters #bound for #name #arguments where #own #fields { #body })
        };
        let rest = quote!(#[allow(unreachable_patterns)] _ => ::core::unreachable!(),);
        let clones = variants.iter().map(|variant| {
            let fields = variant.bindings("field");
            let copies: Vec<_> =
                fields.iter().map(|field| quote!(::core::clone::Clone::clone(#field))).collect();
            let (pattern, copy) = (variant.with(&fields), variant.with(&copies));
            quote!(#pattern => #copy,)
        });
        let comparisons = variants.iter().map(|variant| {
            let (left, right) = (variant.bindings("left"), variant.bindings("right"));
            let (one, other) = (variant.with(&left), variant.with(&right));
            quote!((#one, #other) => true #(&& *#left == *#right)*,)
        });
        let formats = variants.iter().map(|variant| {
            let (fields, label) = (variant.bindings("field"), variant.ident.to_string());
            let (pattern, names) =
                (variant.with(&fields), variant.fields.iter().map(|(member, _)| quote!(#member).to_string()));
            match variant.fields.first() {
                Some((syn::Member::Unnamed(_), _)) => {
                    quote!(#pattern => __f.debug_tuple(#label)#(.field(#fields))*.finish(),)
                }
                _ => quote!(#pattern => __f.debug_struct(#label)#(.field(#names, #fields))*.finish(),),
            }
        });
        TokenStream::from_iter([
            implement(
                quote!(::core::clone::Clone),
                quote!(fn clone(&self) -> Self { match self { #(#clones)* #rest } }),
            ),
            implement(
                quote!(::core::cmp::PartialEq),
                quote! {
                    fn eq(&self, __other: &Self) -> bool { match (self, __other) { #(#comparisons)* #[allow(unreachable_patterns)] _ => false } }
                },
            ),
            implement(
                quote!(::core::fmt::Debug),
                quote! {
                    fn fmt(&self, __f: &mut ::core::fmt::Formatter<'_>) -> ::core::fmt::Result { match self { #(#formats)* #rest } }
                },
            ),
        ])
    }
}
