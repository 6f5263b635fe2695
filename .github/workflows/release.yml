# A tag such as v1.2.3 becomes a GitHub release: an archive and a wheel for each target, and their checksums.
# Run by hand, it builds them and publishes nothing.
name: Release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

defaults:
  run: { shell: bash }

jobs:
  build:
    strategy:
      matrix:
        include:
          - { target: x86_64-unknown-linux-musl, runner: ubuntu-24.04 }
          - { target: aarch64-unknown-linux-musl, runner: ubuntu-24.04-arm }
          - { target: x86_64-apple-darwin, runner: macos-15-intel }
          - { target: aarch64-apple-darwin, runner: macos-15 }
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    env:
      TARGET: ${{ matrix.target }}
    steps:
      - uses: actions/checkout@v6
        with: { persist-credentials: false }

      - name: Check the tag against Cargo.toml
        if: github.event_name == 'push'
        run: scripts/release check "$GITHUB_REF_NAME" "$GITHUB_SERVER_URL/$GITHUB_REPOSITORY"

      - name: Install the C compiler for musl
        if: runner.os == 'Linux'
        run: |
          sudo apt-get update -qq
          sudo apt-get install -y -qq musl-tools
          echo "CC_${TARGET//-/_}=musl-gcc" >>"$GITHUB_ENV"

      - name: Build the program and its wheel
        run: |
          rustup target add "$TARGET"
          python3 -m venv target/venv
          target/venv/bin/pip install --quiet maturin==1.16.0
          # A static program runs beside any C library, so one wheel has both tags.
          tags=()
          if [ "$RUNNER_OS" = Linux ]; then tags=(--compatibility manylinux_2_17 musllinux_1_1); fi
          target/venv/bin/maturin build --release --target "$TARGET" --out target/dist "${tags[@]}"

      - name: Pack the program as pip installs it
        run: |
          target/venv/bin/pip install --no-index --find-links target/dist migration-gate
          scripts/release archive target/venv/bin/migration-gate "$TARGET" target/dist

      # macOS's runners have no database server.
      - name: Check that it is static, and run the demo
        if: runner.os == 'Linux'
        run: |
          file target/venv/bin/migration-gate | grep -E 'static(ally|-pie) linked'
          target/venv/bin/migration-gate demo --provider docker

      - uses: actions/upload-artifact@v6
        with:
          name: ${{ matrix.target }}
          path: target/dist
          if-no-files-found: error

  release:
    if: github.event_name == 'push'
    needs: build
    runs-on: ubuntu-24.04
    timeout-minutes: 10
    permissions:
      contents: write
    steps:
      - uses: actions/checkout@v6
        with: { persist-credentials: false }

      # Under target/, which the source's digest leaves out.
      - uses: actions/download-artifact@v7
        with: { path: target/dist, merge-multiple: true }

      - env:
          GH_TOKEN: ${{ github.token }}
        run: |
          scripts/release checksums target/dist
          gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes target/dist/*

  # Needs this workflow as a trusted publisher on PyPI, and the repository's variable PUBLISH_TO_PYPI set to true.
  pypi:
    if: vars.PUBLISH_TO_PYPI == 'true'
    needs: release
    runs-on: ubuntu-24.04
    timeout-minutes: 10
    environment: pypi
    permissions:
      id-token: write
    steps:
      - uses: actions/download-artifact@v7
        with: { path: dist, merge-multiple: true }

      - run: rm dist/*.tar.gz

      - uses: pypa/gh-action-pypi-publish@release/v1
