use hawker_collections::json::parse;

use super::*;

const DOCUMENT: &str = r#"{"a":[1,2.0,{"a":"x\"","b-c":null}],"b":{"a":[2],"n":2},"é":"Ab1","it's":true}"#;

fn matched(json: &str, path: &str) -> Result<String> {
    let root = parse(json, None).unwrap().node;
    let matches = Path::new(path).select(root.value())?;
    for Match { value, location } in &matches {
        let found =
            location.iter().fold(root.value(), |parent, &ordinal| parent.child(ordinal as usize).unwrap().value);
        assert_eq!(found.to_text(), value.to_text(), "{path}");
    }
    Ok(matches.iter().map(|it| String::from_utf8(it.value.to_text()).unwrap()).collect::<Vec<_>>().join(" "))
}

#[test]
fn paths_match_what_they_do_in_redis() {
    let cases = [
        ("a[2].b-c", "null"),
        ("[\"b\"] . n", "2"),
        (r"$['it\'s', 'é', 'none']", r#"true "Ab1""#),
        ("$.a[-9,1,3]", "1 2.0"),
        ("$.a[:-1]", "1 2.0"),
        ("$.a[::2].a", r#""x\"""#),
        ("..a[0]", "1 2"),
        ("$.a[?(@ == $.b.n)]", "2.0"),
        ("$.a[?@ > 1 || @.a == 'x\"' && @.none].b-c", ""),
        ("$.a[?(@.none != 1 && (@ < 2 || false == true))]", "1"),
        ("$[?(@.* == 2)].n", "2"),
        (r#"$[?(@ =~ "(?i)^ab\\d")]"#, r#""Ab1""#),
        ("$[?(@ =~ '(')]", ""),
    ];
    for (path, expected) in cases {
        assert_eq!(matched(DOCUMENT, path).as_deref(), Ok(expected), "{path}");
    }
    for (path, position) in
        [("$[", 2), ("a[", 4), ("", 2), ("$.a b", 4), ("$[01]", 3), ("$[::0]", 4), ("$[?(@ = 1)]", 6)]
    {
        assert!(matches!(matched(DOCUMENT, path), Err(JsonError::BadPath(at, _)) if at == position), "{path}");
    }
}

#[test]
fn a_path_that_would_take_too_much_is_refused() {
    let deep = format!("{}{}", "[".repeat(127), "]".repeat(127));
    assert_eq!(matched(&deep, "$..*").map(|text| text.split(' ').count()), Ok(126));
    assert_eq!(matched(&deep, &format!("${}.x", "..*".repeat(9))), Err(JsonError::CostlyPath));
    assert_eq!(matched(&deep, &format!("$[?{}@{}]", "(".repeat(65), ")".repeat(65))), Err(JsonError::DeepPath));
    let descent = format!("${}[?", "[0]".repeat(120));
    assert_eq!(matched(&deep, &format!("{}@{}", descent.repeat(60), "]".repeat(60))), Err(JsonError::DeepPath));
    assert!(matches!(matched(&deep, &"a".repeat(200_000)), Err(JsonError::LongPath(_))));
}

#[test]
fn any_text_is_refused_or_leads_to_what_it_matches() {
    let tokens: Vec<_> = r#". . .. a b é * [ ] [0] [-1] [1:] , : ' " \ ['a'] [?(@ [?($ )] ( ) == < =~ && || 2 2. null"#
        .split(' ')
        .collect();
    let (rng, mut found) = (&mut fastrand::Rng::with_seed(1), 0);
    for _ in 0..30_000 {
        let path: String = (0..rng.usize(1..7)).map(|_| *rng.choice(&tokens).unwrap()).collect();
        found += usize::from(matched(DOCUMENT, &path).is_ok_and(|text| !text.is_empty()));
    }
    assert!(found > 500, "{found}");
}
