//! Finding out what a result type can do, without requiring any of it.
//!
//! Method lookup tries `&&Probe`, then `&Probe`, then `Probe`, and skips an impl whose bounds fail.

use std::fmt::Debug;
use std::marker::PhantomData;

use serde::Serialize;

use super::sink::{Copier, FailureTest, describe};

/// Stands for a result type.
#[derive(Debug)]
pub struct Probe<R>(pub PhantomData<R>);

/// Describes by `Serialize`.
pub trait BySerialize<R> {
    /// The function that describes an `R`.
    fn describer(&self) -> fn(&R) -> Vec<u8>;
}

impl<R: Serialize> BySerialize<R> for &&Probe<R> {
    fn describer(&self) -> fn(&R) -> Vec<u8> {
        describe
    }
}

/// Describes by `Debug`.
pub trait ByDebug<R> {
    /// The function that describes an `R`.
    fn describer(&self) -> fn(&R) -> Vec<u8>;
}

impl<R: Debug> ByDebug<R> for &Probe<R> {
    fn describer(&self) -> fn(&R) -> Vec<u8> {
        |result| describe(&format!("{result:?}"))
    }
}

/// Describes all values alike.
pub trait Opaquely<R> {
    /// The function that describes an `R`.
    fn describer(&self) -> fn(&R) -> Vec<u8>;
}

impl<R> Opaquely<R> for Probe<R> {
    fn describer(&self) -> fn(&R) -> Vec<u8> {
        |_| describe(&())
    }
}

/// Copies by `Clone`.
pub trait ByClone<R> {
    /// The function that copies an `R`.
    fn copier(&self) -> Copier<R>;
}

impl<R: Clone> ByClone<R> for &Probe<R> {
    fn copier(&self) -> Copier<R> {
        Some(R::clone)
    }
}

/// Cannot copy.
pub trait WithoutClone<R> {
    /// No function.
    fn copier(&self) -> Copier<R> {
        None
    }
}

impl<R> WithoutClone<R> for Probe<R> {}

/// A transaction that returns a `Result` fails by `Err`.
pub trait ByResult<R> {
    /// The function that tells a failure.
    fn failure_test(&self) -> FailureTest<R>;
}

impl<T, E> ByResult<Result<T, E>> for &Probe<Result<T, E>> {
    fn failure_test(&self) -> FailureTest<Result<T, E>> {
        Some(Result::is_err)
    }
}

/// Any other transaction fails only by a panic.
pub trait WithoutResult<R> {
    /// No function.
    fn failure_test(&self) -> FailureTest<R> {
        None
    }
}

impl<R> WithoutResult<R> for Probe<R> {}
