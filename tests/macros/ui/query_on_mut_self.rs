#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
struct Account(i64);

#[cods::object]
impl Account {
    #[query]
    fn balance(&mut self) -> i64 {
        self.0
    }
}

fn main() {
    let space = cods::Sim::builder().build().node(0).space::<cods::criteria::Causal>();
    _ = space.connect::<Account>("a").balance();
}
