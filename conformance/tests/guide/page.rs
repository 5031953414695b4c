//! The guide shows the code that the other tests run.

const GUIDE: &str = include_str!("../../../docs/guide.md");

/// The guide's code blocks in one language.
pub fn blocks(language: &str) -> impl Iterator<Item = &str> {
    blocks_of(GUIDE, language)
}

pub fn blocks_of<'a>(page: &'a str, language: &'a str) -> impl Iterator<Item = &'a str> {
    let fenced = page.split("```").skip(1).step_by(2);
    fenced.filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

#[test]
fn its_rust_blocks_are_the_programs_under_test() {
    let (actix, client) = (include_str!("code/actix.rs"), include_str!("code/client.rs"));
    let blocks = Vec::from_iter(blocks("rust"));
    let [rules, app, sign_in, main, serve, call, check, on_actix] = blocks[..] else {
        panic!("the guide has {} Rust blocks", blocks.len());
    };
    assert_eq!([rules, app, sign_in, main, serve, check].join("\n"), include_str!("code/axum.rs"));
    assert_eq!(call, client);
    assert!(actix.contains(on_actix), "code/actix.rs lacks:\n{on_actix}");
}

#[test]
fn both_programs_have_the_same_rules() {
    let rules = |program: &'static str| {
        let (_, rest) = program.split_once("Ash::builder(store)").unwrap();
        rest.split_once("\n}").unwrap().0
    };
    assert_eq!(rules(include_str!("code/axum.rs")), rules(include_str!("code/actix.rs")));
}
