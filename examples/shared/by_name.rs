//! Choosing a criterion on the command line.

/// Calls a generic async function with the criterion of that name.
macro_rules! with_criterion {
    ($name:expr, $function:ident($argument:expr)) => {
        with_criterion!($name, $function($argument), Local, Pipelined, Causal, StrongUpdate, CausalConvergence, BoundedUpdate<0>,
            BoundedUpdate<64>, PrimaryCommit, CacheConsistent, Sequential, Linearizable, Serializable)
    };
    ($name:expr, $function:ident($argument:expr), $($criterion:ty),+) => {
        match $name {
            "bounded-update" => $function::<BoundedUpdate<64>>($argument).await,
            $(name if name == <$criterion>::name() => $function::<$criterion>($argument).await,)+
            name => Err(format!("there is no criterion `{name}`: use one of {}", [$(<$criterion>::name()),+].join(", ")).into()),
        }
    };
}

pub(crate) use with_criterion;
