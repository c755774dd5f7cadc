//! A hash of a JSON document that does not depend on which server printed it.

use std::hash::{DefaultHasher, Hash, Hasher};

use serde_json::Value;

/// Members count in no order, since Redis moves one when another is removed. Floats count to single precision, since
/// Redis prints those of arrays with fewer digits, and Valkey keeps their spelling.
pub fn hash(value: &Value) -> u64 {
    let mut hasher = DefaultHasher::new();
    match value {
        Value::Number(number) if number.is_f64() => {
            number.as_f64().map(|float| (float as f32).to_bits()).hash(&mut hasher)
        }
        Value::Array(elements) => elements.iter().map(hash).collect::<Vec<_>>().hash(&mut hasher),
        Value::Object(members) => {
            let mut members: Vec<_> = members.iter().map(|(name, value)| (name, hash(value))).collect();
            members.sort_unstable();
            (b'{', members).hash(&mut hasher);
        }
        _ => value.to_string().hash(&mut hasher),
    }
    hasher.finish()
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_order_and_spelling_do_not_count() {
        let hash = |json: &str| super::hash(&serde_json::from_str(json).unwrap());
        assert_eq!(hash(r#"{"a":[0.1],"b":1E2}"#), hash(r#"{"b":100.0,"a":[0.10000000149011612]}"#));
        for (a, b) in [
            ("[1,2]", "[2,1]"),
            ("1", "1.0"),
            ("[]", "{}"),
            ("0.1", "0.10001"),
            ("9007199254740993", "9007199254740992"),
        ] {
            assert_ne!(hash(a), hash(b), "{a}");
        }
    }
}
