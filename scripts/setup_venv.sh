#!/usr/bin/env bash
# Create or update .venv with DOLFINx, PETSc, MPI and this package.
# DOLFINx is conda-forge's official build if that can be had, and otherwise the standalone extra.
# DOLFINX=official or DOLFINX=standalone insists on one. PYTHON=... picks the extra's Python.
set -euo pipefail
cd -P "$(dirname "$0")/.."

finished=.venv/setup-finished
unfinished=.venv/setup-unfinished
origin=.venv/setup-origin
conda_log=build/conda.log

# micromamba turns Ctrl-C into an ordinary failure, which must not start the fallback.
trap 'exit 130' INT

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

python_passes() {
    "$1" -c "$2" >/dev/null 2>&1
}

# Prints what a Python lacks, and nothing if it will do.
python_fault() {
    if ! python_passes "$1" 'import sys; sys.exit(sys.version_info < (3, 12))'; then
        echo "is not a working Python 3.12 or newer"
    elif ! python_passes "$1" 'import ensurepip, venv'; then
        echo "lacks the venv module (Debian, Ubuntu: apt install python3-venv)"
    elif ! python_passes "$1" 'import os, sysconfig; os.stat(sysconfig.get_path("include") + "/Python.h")'; then
        echo "lacks its C headers (Debian, Ubuntu: apt install python3-dev)"
    fi
}

# The versions that constraints.txt is tested on come first.
# pyenv's own folders are searched because its shims refuse versions that are not selected.
candidate_pythons() {
    local name
    for name in python3.12 python3.13 python3 python python3.14; do
        type -aP "$name" || true
        compgen -G "${PYENV_ROOT:-${HOME:-}/.pyenv}/versions/*/bin/$name" || true
    done
}

find_python() {
    local candidate fault near_misses=()
    if [[ -n ${PYTHON:-} ]]; then
        fault=$(python_fault "$PYTHON")
        [[ -z $fault ]] || fail "PYTHON=$PYTHON $fault."
        echo "$PYTHON"
        return
    fi
    while IFS= read -r candidate; do
        fault=$(python_fault "$candidate")
        if [[ -z $fault ]]; then
            echo "$candidate"
            return
        fi
        [[ $fault != lacks* ]] || near_misses+=("$candidate $fault.")
    done < <(candidate_pythons)
    fail "No usable Python 3.12 or newer was found." "${near_misses[@]}" \
        "On Debian 13 or Ubuntu 24.04: apt install python3 python3-venv python3-dev gcc" \
        "Elsewhere: pyenv install 3.12, or name one: make run PYTHON=/path/to/python3.12"
}

check_compiler() {
    local compiler
    compiler=${CC:-$("$1" -c 'import sysconfig; print(sysconfig.get_config_var("CC") or "cc")')}
    command -v "${compiler%% *}" >/dev/null ||
        fail "DOLFINx needs a C compiler, and '${compiler%% *}' was not found." \
            "Install one (Debian, Ubuntu: apt install gcc libc6-dev) or name yours in CC."
}

base_of() {
    "$1" -c 'import sys; print(sys.base_prefix, sys.version)' 2>/dev/null
}

installed_build() {
    if [[ -d .venv/conda-meta ]]; then echo official; else echo standalone; fi
}

conda_origin() {
    echo "$PWD $(cksum <environment.yml)"
}

# An interrupted pip leaves half a package that looks installed; a moved venv keeps its old paths.
venv_is_reusable() {
    [[ ! -e $unfinished && ${DOLFINX:-$(installed_build)} == "$(installed_build)" ]] &&
        python_passes .venv/bin/python 'import sys, importlib.util as u; sys.exit(sys.version_info < (3, 12) or not u.find_spec("pip"))' ||
        return 1
    if [[ $(installed_build) == official ]]; then
        [[ $(cat "$origin" 2>/dev/null) == "$(conda_origin)" ]]
    else
        grep -qF -- "$PWD/.venv" .venv/pyvenv.cfg &&
            [[ -z ${PYTHON:-} || $(base_of "$PYTHON") == "$(base_of .venv/bin/python)" ]]
    fi
}

# Fails with the reason in `obstacle`.
create_official() {
    local manager
    if ! manager=$(type -P micromamba || type -P mamba || type -P conda); then
        obstacle="No micromamba, mamba or conda is on the PATH"
        return 1
    fi
    # conda's Python keeps its path, unquoted, in the flags that forms are compiled with.
    if [[ $PWD == *[[:space:]\'\"]* ]]; then
        obstacle="conda's Python cannot compile in a path with a space or a quote"
        return 1
    fi
    echo "Creating .venv with ${manager##*/} from conda-forge; this takes a few minutes the first time"
    rm -rf .venv
    mkdir -p "${conda_log%/*}"
    if ! bash scripts/create_conda_env.sh "$manager" "$PWD/.venv" >"$conda_log" 2>&1; then
        rm -rf .venv
        obstacle="${manager##*/} could not install from conda-forge (see $conda_log)"
        return 1
    fi
}

# conda writes no bin/activate, so Python's own is added.
finish_official() {
    .venv/bin/python -c 'import sys, venv; v = venv.EnvBuilder(); v.setup_scripts(v.ensure_directories(sys.prefix))'
    conda_origin >"$origin"
}

create_standalone() {
    local python
    [[ $(uname -sm) == "Linux x86_64" ]] ||
        fail "The standalone extra is for Linux x86-64 only. Use conda-forge: see docs/installing.md."
    python=$(find_python)
    # The real interpreter, since an activated .venv is about to be cleared.
    python=$("$python" -c 'import sys; print(sys._base_executable)')
    check_compiler "$python"
    echo "Creating .venv with $python"
    "$python" -m venv --clear .venv
}

case ${DOLFINX:-} in
"") [[ -z ${PYTHON:-} ]] || DOLFINX=standalone ;;
official | standalone) ;;
*) fail "DOLFINX=$DOLFINX is not a build. Use DOLFINX=official or DOLFINX=standalone." ;;
esac

wanted=$(cat pyproject.toml constraints.txt | cksum)
if venv_is_reusable; then
    [[ $(cat "$finished" 2>/dev/null) != "$wanted" ]] || exit 0
    echo "Updating .venv, which keeps its $(installed_build) DOLFINx"
elif [[ ${DOLFINX:-} == standalone ]]; then
    create_standalone
elif create_official; then
    finish_official
elif [[ ${DOLFINX:-} == official ]]; then
    fail "$obstacle, so DOLFINX=official cannot be met. Mend that, or leave DOLFINX out."
else
    echo "$obstacle, so DOLFINx comes from the standalone extra."
    create_standalone
fi

rm -f "$finished"
touch "$unfinished"
extras=dev
[[ $(installed_build) == official ]] || extras=standalone,dev
echo "Installing tgss-fem[$extras] with pip; this takes a few minutes the first time"
.venv/bin/python -m pip install --quiet --disable-pip-version-check --root-user-action=ignore \
    --constraint constraints.txt --editable ".[$extras]" ||
    fail "The installation failed. Mend what pip reports above, then run make again."
# pip compiles other packages, but not an editable one, and a run may be unable to.
.venv/bin/python -m compileall -q tgss_fem
echo "$wanted" >"$finished"
rm "$unfinished"
