#!/usr/bin/env bash
# Usage: create_conda_env.sh micromamba|mamba|conda PREFIX
# Install the conda packages of environment.yml, and leave its pip section to the caller.
set -euo pipefail

packages=()
while read -r package; do
    packages+=("$package")
done < <(sed -n '/^dependencies:/,$s/^  - \([^:]*\)$/\1/p' "$(dirname "$0")/../environment.yml")

# Unlike `env create`, this has the same flags in all three, and ignores the user's other channels.
exec "$1" create --yes --prefix "$2" --override-channels --channel conda-forge "${packages[@]}"
