#[cods::transaction]
fn transfer(_amount: i64) {}

fn main() {}
