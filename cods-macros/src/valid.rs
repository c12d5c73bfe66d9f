//! The mistakes that can be seen in the tokens, each with what to do about it.

use quote::{ToTokens, format_ident};
use syn::{Error, GenericParam, Ident, ItemImpl, ReceiverKind, Result, Safety, Signature, Type};

use crate::ast::{Argument, Method};
use crate::attr::Marker;
use crate::tokens::bare;

fn refuse<T>(at: impl ToTokens, message: impl std::fmt::Display) -> Result<T> {
    Err(Error::new_spanned(at, message))
}

/// Returns the type's name.
pub fn block(block: &ItemImpl) -> Result<Ident> {
    if let Some((name, _)) = &block.trait_ {
        return refuse(name, "`#[cods::object]` goes on the type's own `impl` block, not on a trait's");
    }
    if let Some(lifetime) = block.generics.lifetimes().next() {
        return refuse(lifetime, "a shared object cannot borrow: let it own its data");
    }
    match bare(&block.self_ty) {
        Type::Path(path) if path.qself.is_none() => path.path.segments.last().map(|last| last.ident.clone()),
        _ => None,
    }
    .map_or_else(
        || refuse(&block.self_ty, "`#[cods::object]` needs a struct or an enum: wrap this type in one"),
        Ok,
    )
}

/// `what` is "an update", "a query" or "a transaction".
pub fn signature(signature: &Signature, what: &str) -> Result<()> {
    if let Some(keyword) = signature.asyncness {
        return refuse(
            keyword,
            format!(
                "{what} cannot be `async`, since it runs in one step: do the waiting first, and pass the result as an argument"
            ),
        );
    }
    if let Safety::Unsafe(keyword) = signature.safety {
        return refuse(
            keyword,
            format!(
                "{what} cannot be `unsafe`, since the library calls it: move the unsafe code into its body"
            ),
        );
    }
    match signature.generics.params.iter().find(|parameter| !matches!(parameter, GenericParam::Lifetime(_))) {
        Some(parameter) => refuse(
            parameter,
            format!(
                "{what} cannot be generic, since every replica must decode its arguments: name a concrete type"
            ),
        ),
        None => Ok(()),
    }
}

/// If only the marker is wrong, it is put right and the error is the `Ok` value.
pub fn receiver(signature: &Signature, marker: &mut Marker) -> Result<Option<Error>> {
    let wanted = if marker.is_query { "a query takes `&self`" } else { "an update takes `&mut self`" };
    let Some(receiver) = signature.receiver() else {
        return refuse(
            &signature.ident,
            format!("{wanted}: add it, or remove the attribute to keep this as a helper"),
        );
    };
    let is_mutable = match &receiver.kind {
        ReceiverKind::Reference(_, _, mutability) => mutability.is_some(),
        ReceiverKind::Typed(_, ty) if let Type::Reference(reference) = bare(ty) => {
            reference.mutability.is_some()
        }
        _ => return refuse(receiver, format!("{wanted}, since the object stays with its replica")),
    };
    if marker.is_query != is_mutable {
        return Ok(None);
    }
    *marker = Marker { is_query: !is_mutable, name: marker.name.take(), ..Marker::default() };
    let advice = if is_mutable {
        "mark it `#[update]` if it changes the object"
    } else {
        "mark it `#[query]` if it only reads"
    };
    Ok(Some(Error::new_spanned(receiver, format!("{wanted}: {advice}"))))
}

/// Drops a hint that is wrong.
pub fn hints(marker: &mut Marker, arguments: &[Argument]) -> Result<()> {
    if let Some(key) = marker.key.take_if(|key| arguments.iter().all(|argument| argument.ident != *key)) {
        marker.overwrites = None;
        return refuse(
            &key,
            format!(
                "this method has no argument `{key}`: `key` names the argument that says which part of the state it changes"
            ),
        );
    }
    match marker.overwrites.take_if(|_| marker.key.is_none()) {
        Some(span) => Err(Error::new(span, "`overwrites` needs to know what: add `key = argument`")),
        None => Ok(()),
    }
}

/// Checks a method's name against the earlier ones, and gives it a variant of its own.
pub fn unique(mut method: Method, earlier: &[Method]) -> Result<Method> {
    if let Some(other) = earlier.iter().find(|other| other.name == method.name) {
        let at = method
            .marker
            .name
            .as_ref()
            .map_or_else(|| method.ident.to_token_stream(), ToTokens::to_token_stream);
        return refuse(
            at,
            format!(
                "`{}` has the name \"{}\" already: give one of them another with `name = \"...\"`",
                other.ident, method.name
            ),
        );
    }
    while earlier.iter().any(|other| other.variant == method.variant) {
        method.variant = format_ident!("{}_", method.variant);
    }
    Ok(method)
}
