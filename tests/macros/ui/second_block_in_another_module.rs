#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
struct Account(i64);

#[cods::object]
impl Account {
    #[update]
    fn deposit(&mut self, amount: i64) { self.0 += amount }
}

mod queries {
    #[cods::object]
    impl super::Account {
        #[query]
        pub fn balance(&self) -> i64 { self.0 }
    }
}

fn main() {}
