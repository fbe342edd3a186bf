# Sourced by the scripts beside it. `use_venv FOLDER EXTRAS [PACKAGE...]` makes that environment if it
# is missing or out of date, and puts it on PATH.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

find_python() {
    local candidate
    for candidate in ${PYTHON:-python3 python3.14 python3.13 python3.12 python3.11 python}; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "dist2shoc needs Python 3.11 or later; name it with PYTHON=/path/to/python" >&2
    return 2
}

use_venv() {
    local venv=$root/$1 extras=$2 python
    shift 2
    local stamp=$venv/.installed-$extras
    if [ ! -x "$venv/bin/pip" ]; then
        python=$(find_python)
        echo "Making $venv" >&2
        "$python" -m venv "$venv"
    fi
    if ! cmp -s "$root/pyproject.toml" "$stamp"; then
        echo "Installing dist2shoc[$extras] $*" >&2
        "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --editable "$root[$extras]" "$@"
        cp "$root/pyproject.toml" "$stamp"
    fi
    export PATH=$venv/bin:$PATH
}

# For the studies: an installation that is already on PATH, as on a cluster, comes first.
use_installed_or_venv() {
    command -v dist2shoc >/dev/null || use_venv .venv local,plot
}

# Runs a command so that the stand-in for CuPy builds the CUDA source with AddressSanitizer. Python is not built
# with it, so its libraries must be loaded first; and Python's own leaks are not ours.
with_address_sanitizer() {
    LD_PRELOAD="$(g++ -print-file-name=libasan.so) $(g++ -print-file-name=libstdc++.so)" ASAN_OPTIONS=detect_leaks=0 "$@"
}
