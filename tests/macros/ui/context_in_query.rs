#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
struct Account(i64);

#[cods::object]
impl Account {
    #[query]
    fn age(&self, _context: &cods::Context) {}
}

fn main() {}
