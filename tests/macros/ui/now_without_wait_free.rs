#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
struct Account(i64);

#[cods::object]
impl Account {
    #[update]
    fn deposit(&mut self) {}
}

fn main() {
    let space = cods::Sim::builder().build().node(0).space::<cods::criteria::Sequential>();
    _ = space.connect::<Account>("a").deposit().now();
}
