mod bank {
    #[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
    pub struct Account(i64);

    #[cods::object]
    impl Account {
        #[update]
        fn forge(&mut self) {}
    }
}

use bank::Account;

fn main() {
    let space = cods::Sim::builder().build().node(0).space::<cods::criteria::Causal>();
    _ = space.connect::<Account>("a").forge();
}
