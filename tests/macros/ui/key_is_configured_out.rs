#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
struct Account(i64);

#[cods::object]
impl Account {
    #[cfg_attr(true, update(key = owner))]
    fn deposit(&mut self, #[cfg(false)] owner: u8, amount: i64) { self.0 += amount }
}

fn main() {}
