#[derive(Default, Clone, serde::Deserialize)]
struct Account(i64);

#[cods::object]
impl Account {
    #[update]
    fn deposit(&mut self) {}
}

fn main() {}
