#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
struct Account(i64);

#[derive(serde::Serialize)]
struct Coin;

#[cods::object]
impl Account {
    #[query]
    fn accepts(&self, _coins: &[Coin]) {}
}

fn main() {}
