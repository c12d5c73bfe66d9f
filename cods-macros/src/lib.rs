//! Part of CODS.
