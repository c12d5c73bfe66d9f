#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
struct Account(i64);

#[cods::object]
impl Account {
    #[update(key = account)]
    fn deposit(&mut self, _amount: i64) {}
}

fn main() {}
