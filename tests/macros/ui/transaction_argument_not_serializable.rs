struct Coin;

#[cods::transaction]
fn transfer(_tx: &mut cods::Tx, _coin: Coin) {}

fn main() {}
