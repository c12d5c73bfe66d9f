//! What the generated items of one object share: names, bounds and lints.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::ext::IdentExt;
use syn::{GenericArgument, Generics, Ident, Type, parse_quote};

use crate::ast::Object;
use crate::attr::ObjectOptions;
use crate::tokens::{bare, borrows, generic_arguments, library, mentions};

pub struct Plan {
    pub object: Object,
    pub options: ObjectOptions,
    pub cods: TokenStream,
    pub op: Ident,
    pub output: Ident,
    /// The block's own generics, and all that sharing requires of them.
    pub bounded: Generics,
}

impl Plan {
    pub fn new(object: Object, options: ObjectOptions) -> Self {
        let (cods, name) = (library(), object.ident.unraw());
        let (op, output) = (format_ident!("{name}Op"), format_ident!("{name}Output"));
        let mut plan = Self { bounded: object.generics.clone(), object, options, cods, op, output };
        // With `for`, the compiler checks this only where it is needed: at the type's registration.
        // The traits are spelled out, so that its error names the one that is missing.
        let (ty, cods) = (&plan.object.ty, &plan.cods);
        let shareable = parse_quote! {
            for<'any> #ty: ::core::default::Default + ::core::clone::Clone + ::core::marker::Send + 'static
                + #cods::__private::serde::Serialize + #cods::__private::serde::de::DeserializeOwned
        };
        let bounds = plan.bounds();
        plan.bounded.make_where_clause().predicates.extend([shareable].into_iter().chain(bounds));
        plan
    }

    pub fn is_generic(&self) -> bool {
        !self.object.generics.params.is_empty()
    }

    /// The arguments of the object's type, as in `Stack<T, 4>`.
    pub fn type_arguments(&self) -> Vec<&GenericArgument> {
        let Type::Path(path) = bare(&self.object.ty) else { return Vec::new() };
        path.path.segments.last().into_iter().flat_map(|last| generic_arguments(&last.arguments)).collect()
    }

    /// A const parameter looks like a type where it is used.
    pub fn is_const(&self, argument: &GenericArgument) -> bool {
        match argument {
            GenericArgument::Type(Type::Path(path)) => {
                self.object.generics.const_params().any(|parameter| path.path.is_ident(&parameter.ident))
            }
            other => matches!(other, GenericArgument::Const(_)),
        }
    }

    fn bounds(&self) -> Vec<syn::WherePredicate> {
        let (generics, cods) = (&self.object.generics, &self.cods);
        let is_parameter = |word: &Ident| {
            generics.type_params().any(|parameter| parameter.ident == *word)
                || generics.const_params().any(|parameter| parameter.ident == *word)
        };
        let (data, send) = (quote!(#cods::__private::Argument), quote!(::core::marker::Send + 'static));
        let mut bounds = Vec::new();
        bounds.extend(
            generics.type_params().map(|syn::TypeParam { ident, .. }| (quote!(#ident), quote!('static))),
        );
        let named = self.type_arguments().into_iter().filter(|argument| !self.is_const(argument));
        bounds.extend(
            named.map(|argument| (quote!(#argument), quote!(#cods::__private::serde::de::DeserializeOwned))),
        );
        for call in self.object.methods.iter().map(|method| &method.call) {
            bounds.extend(
                call.arguments
                    .iter()
                    .flat_map(|argument| argument.shape.leaves())
                    .map(|leaf| (quote!(#leaf), data.clone())),
            );
            bounds.extend(
                call.output.cloned.iter().map(|cloned| (quote!(#cloned), quote!(::core::clone::Clone))),
            );
            bounds.push((call.output.ty.clone(), send.clone()));
        }
        let own = self
            .object
            .methods
            .iter()
            .flat_map(|method| &method.call.generics.where_clause)
            .flat_map(|clause| &clause.predicates);
        let own = own.filter(|predicate| !borrows(predicate)).cloned();
        bounds
            .into_iter()
            .filter(|(ty, _)| mentions(ty, &is_parameter))
            .map(|(ty, bound)| parse_quote!(#ty: #bound))
            .chain(own)
            .collect()
    }
}

/// Generated items are as public as can be, since the macro cannot see how public the type is.
pub fn lints() -> TokenStream {
    quote!(#[allow(dead_code, deprecated, missing_docs, non_camel_case_types, private_bounds, private_interfaces, unreachable_pub, unused_parens, unused_variables, clippy::all, clippy::pedantic)])
}
