#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
struct Account(i64);

struct Coin;

#[cods::object]
impl Account {
    #[update]
    fn deposit(&mut self, _note: &str, _coin: Coin) {}
}

fn main() {
    let space = cods::Sim::builder().build().node(0).space::<cods::criteria::Causal>();
    _ = space.connect::<Account>("a").deposit("", Coin);
}
