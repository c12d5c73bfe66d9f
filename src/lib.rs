//! CODS.
