//! The text of the scripts: the fence, one operation or all of them, and the loop over a batch.

use std::sync::LazyLock;

use deadpool_redis::redis;

pub(super) struct Script {
    pub(super) source: &'static str,
    pub(super) hash: LazyLock<String>,
}

macro_rules! script {
    ($($operation:literal),*) => {{
        const SOURCE: &str = concat!(
            include_str!("fence.lua"),
            $(include_str!(concat!("operations/", $operation, ".lua")),)*
            include_str!("batch.lua"),
        );
        let hash = || redis::Script::new(SOURCE).get_hash().to_owned();
        Script { source: SOURCE, hash: LazyLock::new(hash) }
    }};
}

macro_rules! scripts {
    ($($script:ident: $operation:literal,)*) => {
        $(pub(super) static $script: Script = script!($operation);)*

        /// The script with every operation, for a mixed batch. A batch of one kind uses a smaller
        /// script, because Redis redefines each function on every call, and that takes longer than
        /// spending a page.
        pub(super) static EVERY_OPERATION: Script = script!($($operation),*);
    };
}

scripts! {
    INSERT: "insert",
    GET: "get",
    SPEND: "spend",
    LINK: "link",
    INSERT_BOOK: "insert_book",
    SPEND_PAGE: "spend_page",
    KEEP_ANSWER: "keep_answer",
    GET_ANSWER: "get_answer",
    COUNT: "count",
    PROBE: "probe",
    UPTIME: "uptime",
}
