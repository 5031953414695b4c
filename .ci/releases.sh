# What the scripts that build a past release share. They source this from the top folder.

# Oldest first.
releases=(1765fa6 38a460e d84d21c)

# unpack RELEASE WORKSPACE: makes WORKSPACE anew, with the release's files in WORKSPACE/RELEASE.
#
# Cargo tells a workspace's compiled crates apart by their path within it. That folder keeps it from
# taking one release's crates for another's, or for today's.
unpack() {
    if ! git cat-file -e "$1^{commit}" 2>/dev/null; then
        echo "commit $1 is not in this clone; try: git fetch --unshallow" >&2
        return 1
    fi
    rm -rf "$2"
    mkdir -p "$2"
    git archive --prefix "$1/" "$1" | tar -x -C "$2"
}

# One line for each package that today's tests compile: its name, its version and its features.
todays_packages() {
    cargo tree --workspace --all-features --edges normal,dev,no-proc-macro --prefix none --format '{p} [{f}]' |
        sed -nE 's/^([^ ]+) v([^ +]+).* \[(.*)\].*/\1 \2 \3/p' | sort -u
}

# reuse_dependencies WORKSPACE [with-our-crates]
#
# Cargo reuses a compiled dependency only at the same version and with the same features. So the
# workspace gets today's lock file, and a member, todays-features, that asks for all of today's features.
reuse_dependencies() {
    local member=$1/todays-features name version list features
    cp Cargo.lock "$1"
    mkdir -p "$member/src"
    touch "$member/src/lib.rs"
    {
        printf '[package]\nname = "todays-features"\nedition = "2024"\n[dependencies]\n'
        todays_packages | while read -r name version list; do
            features="features = [${list:+\"${list//,/\",\"}\"}]"
            if [[ $name != ash-* ]]; then
                echo "${name}_${version//./_} = { package = \"$name\", version = \"=$version\"," \
                    "default-features = false, $features }"
            elif [[ ${2:-} && -f crates/$name/src/lib.rs ]]; then
                echo "$name = { workspace = true, $features }"
            fi
        done
    } >"$member/Cargo.toml"
}
