#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
struct Account(i64);

#[cods::object]
impl Account {
    #[update]
    fn deposit<T: Into<i64>>(&mut self, _amount: T) {}
}

fn main() {}
