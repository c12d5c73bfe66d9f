#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
struct Account(i64);

#[cods::object]
impl Account {
    #[update]
    fn deposit(&mut self, _amount: impl Into<i64>) {}
}

fn main() {}
