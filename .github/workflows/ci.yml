name: CI
on: [push, pull_request]
permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    container:
      image: debian:bookworm
      options: --privileged --init  # The tests boot systemd and build an image.
    steps:
      - run: apt-get update && apt-get install --yes --no-install-recommends ca-certificates git
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # The upgrade tests run earlier releases.
      - run: git config --global --add safe.directory '*'
      - run: .ci/run
