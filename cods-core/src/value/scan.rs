//! Walking encoded values without decoding them, and without recursion.

use smallvec::SmallVec;

use super::token::Token;

/// Takes the first value off the bytes, and gives it with its depth. `None` if it is cut short.
#[inline]
pub(crate) fn take<'a>(bytes: &mut &'a [u8]) -> Option<(&'a [u8], usize)> {
    let whole = *bytes;
    let depth = match Token::take(bytes)? {
        Token::Some | Token::Array(_) | Token::Map(_) => {
            *bytes = whole;
            skip_nested(bytes)?
        }
        _ => 0,
    };
    Some((&whole[..whole.len() - bytes.len()], depth))
}

fn skip_nested(bytes: &mut &[u8]) -> Option<usize> {
    // For each open container, the values that it still lacks.
    let (mut open, mut depth) = (SmallVec::<[u64; 8]>::new(), 0);
    loop {
        let token = Token::take(bytes)?;
        if token == Token::Some {
            continue;
        }
        open.last_mut().into_iter().for_each(|left| *left -= 1);
        match token {
            Token::Array(items) => open.push(items as u64),
            Token::Map(pairs) => open.push(pairs as u64 * 2),
            _ => {}
        }
        depth = depth.max(open.len());
        while open.last() == Some(&0) {
            open.pop();
        }
        if open.is_empty() {
            return Some(depth);
        }
    }
}

/// The values in a run of them, as far as they are whole.
pub(crate) fn values(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || Some(take(&mut bytes)?.0))
}

/// The deepest nesting in a run of values.
pub(crate) fn depth(mut bytes: &[u8]) -> usize {
    std::iter::from_fn(|| Some(take(&mut bytes)?.1)).max().unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn every_proper_prefix_is_refused() {
        let value = (json!({"a": [1, -300, 2.5, "x".repeat(40)], "b": {}}), Some(Some(())));
        let bytes = crate::value::encode(&value).unwrap();
        assert_eq!(take(&mut &bytes[..]), Some((&bytes[..], 3)));
        assert!((0..bytes.len()).all(|cut| take(&mut &bytes[..cut]).is_none()));
    }

    #[test]
    fn deep_nesting_is_measured_without_recursion() {
        let mut bytes = vec![0x91; 1_000_000];
        bytes.push(0);
        assert_eq!(depth(&bytes), 1_000_000);
    }
}
