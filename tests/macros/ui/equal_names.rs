#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
struct Account(i64);

#[cods::object]
impl Account {
    #[update]
    fn deposit(&mut self) {}

    #[update(name = "deposit")]
    fn pay_in(&mut self) {}
}

fn main() {}
