#!/bin/sh
# Install from a wheel and from a git URL, each outside the checkout, and run the demo.
# The argument is a Python that has the dependencies, which the new environments borrow.
set -eu
python=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
checkout=$(pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
packages='import sysconfig; print(sysconfig.get_path("purelib"))'

check() {
    "$python" -m venv --without-pip "$work/$1"
    own="$work/$1/bin/python"
    "$python" -m pip --python "$own" install -q --no-deps "$2"
    "$python" -c "$packages" > "$("$own" -c "$packages")/dependencies.pth"
    test -f "$("$own" -c "$packages")/eqsolve/py.typed"
    "$own" -c 'import eqsolve, sys; assert eqsolve.__file__.startswith(sys.prefix)'
    "$work/$1/bin/eqsolve" demo > "$work/$1.txt"
}

"$python" -m pip wheel -q --no-deps --wheel-dir "$work" "$checkout"
cd "$work"
check wheel "$work"/eqsolve-*.whl &
from_wheel=$!
check git "git+file://$checkout"
wait "$from_wheel"
cat wheel.txt git.txt
