//! Which criterion does a bank need? Exploration finds out.
//!
//! A customer has two accounts of 50 each, and the bank keeps count of the cash that it has paid
//! out. Under `CausalConvergence` no balance is ever negative, since the second of two concurrent
//! withdrawals is declined when it is replayed. But by then both tellers have handed over the money.
//! Under `Serializable` a teller pays only for a withdrawal that is final.

use cods::objects::Counter;
use cods::prelude::*;
use cods_check::{Cause, Explorer, Failure, Report, States};
use serde::{Deserialize, Serialize};

const OPENING_BALANCE: i64 = 50;
const ACCOUNTS: [&str; 2] = ["current", "savings"];

#[derive(Clone, Serialize, Deserialize)]
struct Account {
    balance: i64,
}

impl Default for Account {
    fn default() -> Self {
        Self { balance: OPENING_BALANCE }
    }
}

#[cods::object]
impl Account {
    #[update(commutes)]
    fn deposit(&mut self, amount: i64) {
        self.balance += amount;
    }

    #[query]
    fn balance(&self) -> i64 {
        self.balance
    }
}

#[cods::transaction]
fn withdraw(tx: &mut Tx, account: &str, amount: i64) -> Result<(), String> {
    if tx.get::<Account>(account).balance() < amount {
        return Err("not enough money".into());
    }
    tx.get_mut::<Account>(account).deposit(-amount);
    Ok(())
}

#[cods::transaction]
fn transfer(tx: &mut Tx, from: &str, to: &str, amount: i64) -> Result<(), String> {
    tx.run(withdraw(from, amount))?;
    tx.get_mut::<Account>(to).deposit(amount);
    Ok(())
}

fn no_money_is_made(states: &States) -> bool {
    let balances: i64 = ACCOUNTS.iter().map(|name| states.get::<Account>(name).balance()).sum();
    balances + states.get::<Counter>("cash").read() <= 2 * OPENING_BALANCE
}

fn explore<C: Criterion>() -> Result<Report, Failure> {
    Explorer::<C>::new()
        .operation("pays out", async |space, random| {
            if space.run(withdraw(random.pick(&ACCOUNTS), 30)).await?.is_ok() {
                space.connect::<Counter>("cash").add(30).await?;
            }
            Ok(())
        })
        .operation("transfers", async |space, random| {
            space.run(transfer(random.pick(&ACCOUNTS), random.pick(&ACCOUNTS), 10)).await
        })
        .invariant("no overdraft", |states| {
            ACCOUNTS.iter().all(|name| states.get::<Account>(name).balance() >= 0)
        })
        .invariant("no money is made", no_money_is_made)
        .run()
}

fn main() {
    let failure = explore::<CausalConvergence>().expect_err("two tellers can pay out the same money");
    println!("CausalConvergence: {failure}\n");
    assert_eq!(failure.cause, Cause::Invariant("no money is made".into()));
    assert_eq!(failure.story.len(), 2);

    let report = explore::<Serializable>().unwrap();
    println!("Serializable: both invariants hold in {} runs", report.runs);
    println!("{} calls returned, and {} aborted or were cut short", report.returned, report.unanswered);
    assert!(report.runs == 100 && report.returned > report.unanswered && report.unanswered > 0);
}

#[test]
fn a_bank_needs_a_strong_criterion() {
    main();
}
