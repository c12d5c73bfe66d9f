//! The options inside the attributes.

use proc_macro2::{Span, TokenStream};
use syn::meta::ParseNestedMeta;
use syn::parse::Parser;
use syn::spanned::Spanned;
use syn::{Attribute, Expr, Ident, LitInt, LitStr, Meta, Result};

#[derive(Default)]
pub struct ObjectOptions {
    pub name: Option<LitStr>,
    pub version: Option<u32>,
    pub migrate: Option<Expr>,
    pub non_exhaustive: bool,
}

/// `#[update(...)]` or `#[query(...)]`.
#[derive(Default)]
pub struct Marker {
    pub is_query: bool,
    pub name: Option<LitStr>,
    pub commutes: bool,
    pub key: Option<Ident>,
    pub overwrites: Option<Span>,
}

fn name(meta: &ParseNestedMeta<'_>) -> Result<Option<LitStr>> {
    let name: LitStr = meta.value()?.parse()?;
    if name.value().is_empty() || name.value().len() > 255 {
        return Err(syn::Error::new(name.span(), "a name has 1 to 255 bytes"));
    }
    Ok(Some(name))
}

fn word(meta: &ParseNestedMeta<'_>) -> String {
    meta.path.get_ident().map(Ident::to_string).unwrap_or_default()
}

pub fn object(tokens: TokenStream) -> Result<ObjectOptions> {
    let mut options = ObjectOptions::default();
    let parser = syn::meta::parser(|meta| {
        match word(&meta).as_str() {
            "name" => options.name = name(&meta)?,
            "version" => options.version = Some(meta.value()?.parse::<LitInt>()?.base10_parse()?),
            "migrate" => options.migrate = Some(meta.value()?.parse()?),
            "non_exhaustive" => options.non_exhaustive = true,
            _ => {
                return Err(
                    meta.error("unknown option: expected `name`, `version`, `migrate` or `non_exhaustive`")
                );
            }
        }
        Ok(())
    });
    parser.parse2(tokens)?;
    match (&options.migrate, options.version) {
        (Some(migrate), None | Some(..2)) => Err(syn::Error::new_spanned(
            migrate,
            "`migrate` reads earlier versions: add `version = 2` or higher",
        )),
        _ => Ok(options),
    }
}

pub fn transaction(tokens: TokenStream) -> Result<Option<LitStr>> {
    let mut pinned = None;
    let parser = syn::meta::parser(|meta| match word(&meta).as_str() {
        "name" => name(&meta).map(|name| pinned = name),
        _ => Err(meta.error("unknown option: expected `name`")),
    });
    parser.parse2(tokens).map(|()| pinned)
}

pub fn is_marker(attribute: &Attribute) -> bool {
    attribute.path().is_ident("update") || attribute.path().is_ident("query")
}

/// Whether it belongs on the generated function, which is the one that callers see.
pub fn is_for_callers(attribute: &Attribute) -> bool {
    attribute.path().is_ident("doc") || attribute.path().is_ident("deprecated")
}

/// Fills in what it can, even if it fails.
pub fn marker(attribute: &Attribute, marker: &mut Marker) -> Result<()> {
    marker.is_query = attribute.path().is_ident("query");
    if matches!(attribute.meta, Meta::Path(_)) {
        return Ok(());
    }
    attribute.parse_nested_meta(|meta| {
        match (word(&meta).as_str(), marker.is_query) {
            ("name", _) => marker.name = name(&meta)?,
            (_, true) => return Err(meta.error("a query takes only `name`: hints are for updates")),
            ("commutes", _) => marker.commutes = true,
            ("key", _) => marker.key = Some(meta.value()?.parse()?),
            ("overwrites", _) => marker.overwrites = Some(meta.path.span()),
            _ => return Err(meta.error("unknown option: expected `name`, `commutes`, `key` or `overwrites`")),
        }
        Ok(())
    })
}
