name: CI

on:
  push:
    branches: [main]
  pull_request:
  # A new advisory needs no commit of ours.
  schedule:
    - cron: "17 5 * * 1"

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

defaults:
  run:
    shell: bash

jobs:
  stage:
    name: ${{ matrix.stage }}
    strategy:
      fail-fast: false
      matrix:
        # All stages of .ci/run but fuzz, and outside-data, whose files are not in the repository.
        stage: [lint, api, test, released-programs, servers, web, features, new-user, advisories]
    runs-on: ubuntu-latest
    timeout-minutes: 45
    # The scripts install Debian's packages. Ubuntu has Chromium only as a snap.
    container:
      image: rust:1.95-bookworm
      options: --init --shm-size 1g
    steps:
      - uses: actions/checkout@v5
        with:
          # Past releases are built from their commits.
          fetch-depth: 0
          persist-credentials: false
      - name: Let git use a checkout that belongs to the runner's user
        run: git config --global --add safe.directory '*'
      - uses: actions/setup-node@v5
        with:
          node-version: 20
      - uses: mamba-org/setup-micromamba@v2
        with:
          micromamba-binary-path: /usr/local/bin/micromamba
          init-shell: none
      - run: rustup toolchain install
      - run: .ci/run install ${{ matrix.stage }}

  macos:
    name: The README's commands on macOS
    runs-on: macos-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - run: rustup toolchain install
      - run: cargo run -- demo
      - run: cargo test --workspace --all-features
