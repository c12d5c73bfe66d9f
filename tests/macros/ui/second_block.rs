#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
struct Account(i64);

#[cods::object]
impl Account {
    #[update]
    fn deposit(&mut self, amount: i64) { self.0 += amount }
}

#[cods::object]
impl Account {
    #[query]
    fn balance(&self) -> i64 { self.0 }
}

fn main() {
    let account = cods::Sim::builder().build().node(0).space::<cods::criteria::Causal>().connect::<Account>("a");
    _ = (account.deposit(1), account.balance());
}
