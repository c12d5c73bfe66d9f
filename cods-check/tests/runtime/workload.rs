//! Operations on every built-in object, alone and in transactions.

use std::time::Duration;

use cods::objects::*;
use cods::prelude::*;
use cods_check::{Explorer, Random};

/// Shows the order of updates best.
pub fn windows<C: Criterion>(explorer: Explorer<C>) -> Explorer<C> {
    let window =
        |space: &Space<C>, random: &mut Random| space.connect::<Window<u16, 2>>(random.pick(&["x", "y"]));
    explorer
        .operation("writes", async move |space, random| {
            window(space, random).write(random.range(1..1000)).await
        })
        .operation("reads", async move |space, random| window(space, random).read().await)
        .operation("reads and writes", async move |space, random| {
            window(space, random).read().await?;
            window(space, random).write(random.range(1..1000)).await?;
            window(space, random).read().await
        })
}

/// The strong calls on the same objects.
pub fn latest(explorer: Explorer<PrimaryCommit>) -> Explorer<PrimaryCommit> {
    let window = |space: &Space<PrimaryCommit>, random: &mut Random| {
        space.connect::<Window<u16, 2>>(random.pick(&["x", "y"]))
    };
    explorer
        .operation("settles", async move |space, random| {
            window(space, random).write(random.range(1..1000)).settled().await
        })
        .operation("reads the latest", async move |space, random| window(space, random).latest().read().await)
}

pub fn objects<C: Criterion>(explorer: Explorer<C>) -> Explorer<C> {
    explorer
        .object::<Counter>("counter", |random| {
            let amount = random.range(-9..10);
            random.pick(&[CounterOp::Add { amount }, CounterOp::Read])
        })
        .object::<Register<u8>>("register", |random| {
            use RegisterOp::*;
            let (expected, value) = (random.range(0..3), random.range(0..3));
            random.pick(&[Write { value }, CompareAndSet { expected, value }, Read])
        })
        .object::<Window<u16, 2>>("x", |random| {
            let value = random.range(1..1000);
            random.pick(&[WindowOp::Write { value }, WindowOp::Read])
        })
        .object::<Set<u8>>("set", |random| {
            use SetOp::*;
            let value = random.range(0..3);
            random.pick(&[Insert { value }, Insert { value }, Remove { value }, Contains { value }, Read])
        })
        .object::<Map<u8, u16>>("map", |random| {
            use MapOp::*;
            let (key, value) = (random.range(0..3), random.range(0..1000));
            random.pick(&[Put { key, value }, Put { key, value }, Remove { key }, Get { key }, Read])
        })
        .object::<Queue<u8>>("queue", |random| {
            use QueueOp::*;
            let value = random.range(0..4);
            random.pick(&[Push { value }, Pop, RemoveHead { value }, Head, Read])
        })
        .operation("locks", async |space, random| {
            let (lock, term) = (space.connect::<Lock>("lock"), Duration::from_millis(random.range(1..300)));
            match lock.acquire(random.pick(&["north", "south"]), term).await? {
                Some(token) if random.chance(0.5) => lock.release(token).await,
                Some(token) => lock.renew(token, term).await,
                None => lock.lease().await.map(|lease| lease.is_some()),
            }
        })
}

/// Declines after it has written, so that there is something to undo.
#[cods::transaction]
fn serve(tx: &mut Tx) -> Result<u8, String> {
    tx.get_mut::<Counter>("counter").add(1);
    let job = tx.get_mut::<Queue<u8>>("queue").pop().ok_or("no job")?;
    tx.get_mut::<Set<u8>>("set").insert(job);
    Ok(job)
}

/// What it touches depends on the state and on its `Context`.
#[cods::transaction]
fn scatter(tx: &mut Tx, context: &Context) -> i64 {
    let (sum, value) = (tx.get::<Counter>("counter").read(), (context.random() % 1000) as u16);
    match sum % 2 {
        0 => tx.get_mut::<Window<u16, 2>>("x").write(value),
        _ => tx.get_mut::<Map<u8, u16>>("map").put(0, value),
    }
    sum
}

/// Panics in some orders. It skips the panic hook, which would fill the output.
#[cods::transaction]
fn bump(tx: &mut Tx) {
    tx.get_mut::<Counter>("counter").add(3);
    if *tx.get::<Register<u8>>("register").read() == 1 {
        std::panic::resume_unwind(Box::new("the register is 1"));
    }
}

pub fn transactions<C: Criterion>(explorer: Explorer<C>) -> Explorer<C> {
    objects(explorer)
        .operation("serves", async |space, _| space.run(serve()).await)
        .operation("scatters", async |space, _| space.run(scatter()).await)
        .operation("bumps", async |space, _| space.run(bump()).await)
        .operation("batches", async |space, random| {
            let (queue, counter) = (space.connect::<Queue<u8>>("queue"), space.connect::<Counter>("counter"));
            let batch = space.atomically(|batch| {
                batch.on(&queue).push(random.range(0..4));
                batch.on(&counter).add(-1);
            });
            batch.await
        })
}

#[cods::transaction]
fn rename(tx: &mut Tx, from: &str, to: &str) -> bool {
    let (window, is_possible) = (tx.get::<Window<u16, 2>>(from).clone(), !tx.exists::<Window<u16, 2>>(to));
    if is_possible && tx.exists::<Window<u16, 2>>(from) {
        tx.delete::<Window<u16, 2>>(from);
        *tx.get_mut::<Window<u16, 2>>(to) = window;
    }
    is_possible
}

/// Objects that come and go, and views of them all.
pub fn lifecycle<C: Criterion>(explorer: Explorer<C>) -> Explorer<C> {
    type Slot = Window<u16, 2>;
    let name = |random: &mut Random| random.pick(&["x", "y", "z"]);
    windows(explorer)
        .operation("deletes", async move |space, random| space.delete::<Slot>(name(random)).await)
        .operation("renames", async move |space, random| space.run(rename(name(random), name(random))).await)
        .operation("replaces", async move |space, random| {
            let (old, new) = (name(random), space.connect::<Slot>(name(random)));
            let batch = space.atomically(|batch| {
                batch.delete::<Slot>(old);
                batch.on(&new).write(random.range(1..1000));
            });
            batch.await
        })
        .operation("asks", async move |space, random| space.exists::<Slot>(name(random)).await)
        .operation("views", async |space, _| {
            space
                .view(|view| {
                    Vec::from_iter(view.names::<Slot>("").map(|name| view.get::<Slot>(name).clone()))
                })
                .await
        })
}
