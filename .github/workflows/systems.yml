# Install from wheels, run the main job and the tests, on each system. The whole of CI is .ci/run.
name: systems

on: [push, pull_request]

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04, ubuntu-24.04-arm, macos-15, macos-15-intel, windows-2025]
        python: ["3.11", "3.13"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - name: Install gmsh's system libraries
        if: matrix.os == 'ubuntu-24.04'
        run: sudo apt-get update && sudo apt-get install -y libglu1-mesa libxcursor1 libxft2 libxinerama1 libgomp1
      - name: Install from wheels alone
        run: 'python -m pip install --only-binary :all: ".[test]"'
      - name: Run the example in a folder with an awkward name
        run: epifem run examples/ivory_coast.toml -o "out/José's maps!"
      - name: Run it again over its own result
        run: epifem run examples/ivory_coast.toml -o "out/José's maps!" --paths 2 --force
      - name: Test
        if: matrix.os != 'ubuntu-24.04-arm'
        run: python -m pytest -n auto
      - name: Test what needs no gmsh
        if: matrix.os == 'ubuntu-24.04-arm'
        run: python -m pytest -n auto tests/test_systems.py tests/test_seeded.py tests/expressions tests/simulation/store
